package router

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/shard"
)

// needsKey ends a batch that was begun with no key, and has come to one.
type needsKey string

func (needsKey) Error() string { return "the command needs a key's owner" }

// caller is the key under which a command that runs on its client's node finds its batch.
type caller struct{}

type callerValue struct {
	session *Session
	waits   bool
}

// transact runs a batch, and sends its messages. It reports false if it ran none of it.
func (s *Session) transact(ctx context.Context, b *batch, resp3 bool) (replies []string, ok bool, err error) {
	r := s.router
	b.resp3, b.readOnly, b.origin = resp3, s.ReadOnly, s.Origin
	if b.has(command.Slow) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, r.cfg.Patience+r.node.Config.Timeout)
		defer cancel()
	}
	var out outcome
	if len(b.keys) == 0 {
		here := context.WithValue(ctx, caller{}, callerValue{s, b.waits})
		out, _, err = r.draft(here, b, time.Now().UnixMilli(), func(k proto.Key) (proto.KeyState, error) {
			return proto.KeyState{}, needsKey(strings.Clone(k.Name))
		})
		if key, ok := errors.AsType[needsKey](err); ok {
			b.keys = []string{string(key)}
		}
	}
	if len(b.keys) > 0 {
		if b.has(command.Write | command.MayReplicate) {
			s.willWrite(b.keys[0])
		}
		out, err = r.onOwner(ctx, b)
	}
	if s.ScriptRead = out.scriptRead; err == nil && out.failure != "" {
		err = out.failure
	}
	if err != nil || out.spoilt {
		return nil, false, err
	}
	for _, m := range out.messages {
		r.cfg.Publish(ctx, m)
	}
	return out.replies, true, nil
}

func (r *Router) onOwner(ctx context.Context, b *batch) (outcome, error) {
	arg := b.encode()
	if len(arg) > kind.MaxRequest {
		return outcome{}, command.Error("ERR one command or transaction may carry 40 MiB; split it")
	}
	result, err := r.function.Call(ctx, b.keys, arg, proto.Options{})
	if errors.Is(err, proto.ErrUnknownFunc) {
		return r.byProxy(ctx, b)
	} else if err != nil {
		return outcome{}, err
	}
	return decodeOutcome(result, len(b.commands))
}

// serve runs a batch on its owner, which holds the latches of its keys.
func (r *Router) serve(tx *shard.Tx, arg string) (string, error) {
	if r.engine.Running() != nil { // a script could not read its code here, so its caller is to run it
		return "", proto.ErrUnknownFunc
	}
	b, err := r.decode(arg)
	if err != nil {
		return "", err
	}
	for _, w := range b.watches {
		if holds, err := tx.Holds(w); !holds {
			return new(outcome{spoilt: true}).encode(), err
		}
	}
	ctx, look := r.node.Context(), b.look()
	if b.has(command.Slow) {
		ctx = tx.Context(context.WithTimeout)
	}
	out, writes, err := r.draft(ctx, b, tx.Now().UnixMilli(), func(k proto.Key) (proto.KeyState, error) { return tx.Look(k, look) })
	for i := 0; i < len(writes) && err == nil; i++ {
		err = tx.Stage(&writes[i])
	}
	return out.encode(), err
}

// byProxy runs a batch here, over copies of its keys, until none has changed meanwhile.
// This node's batches for one key take turns, so only other nodes make it start again.
func (r *Router) byProxy(ctx context.Context, b *batch) (outcome, error) {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, r.node.Config.Timeout)
		defer cancel()
	}
	errBusy := fmt.Errorf("%w (the keys kept changing, and their owner has no Redis endpoint to run the command; open one on every member)", proto.ErrUnavailable)
	if turn := (proto.Key{Name: strings.Clone(slices.Min(b.keys))}); b.has(command.Write | command.MayReplicate) {
		if !r.node.BeginUpdate(ctx, r.node.Within(r.cfg.Patience+r.node.Config.Timeout), turn) {
			return outcome{}, errBusy
		}
		defer r.node.EndUpdate(turn)
	}
	for pause := 50 * time.Microsecond; ctx.Err() == nil; pause = min(2*pause, 8*time.Millisecond) {
		if out, settled, err := r.tryByProxy(ctx, b); settled || err != nil {
			return out, err
		}
		r.node.Await(ctx, r.node.Within(rand.N(pause)), nil)
	}
	return outcome{}, errBusy
}

func (r *Router) tryByProxy(ctx context.Context, b *batch) (out outcome, settled bool, err error) {
	keys, look, fetches := slices.Clip(b.keys), b.look(), 0
	states, commit := map[proto.Key]proto.KeyState{}, proto.DraftRequest{Conditions: slices.Clip(b.watches)}
	fetch := func(names []string, q proto.DraftRequest) (proto.DraftReply, error) {
		q.Look = look
		a, err := r.engine.Draft(ctx, names, &q)
		for i := 0; err == nil && i < len(a.States); i++ {
			states[q.Fetches[i]] = a.States[i]
			commit.Conditions = append(commit.Conditions, proto.Unchanged{Key: q.Fetches[i], Stamp: a.States[i].Stamp})
		}
		fetches++
		return a, err
	}
	first := proto.DraftRequest{Conditions: b.watches}
	for _, c := range b.commands {
		for _, key := range c.Spec.Keys.Of(c.Args) {
			first.Fetches = append(first.Fetches, c.DB.Local.Key(key))
		}
	}
	slices.SortFunc(first.Fetches, proto.Key.Compare)
	first.Fetches = slices.Compact(first.Fetches)
	a, err := fetch(keys, first)
	if err != nil || a.Failed != 0 {
		return outcome{spoilt: true}, true, err
	}
	out, commit.Writes, err = r.draft(ctx, b, a.Now, func(k proto.Key) (_ proto.KeyState, err error) {
		if _, ok := states[k]; !ok {
			if _, err = fetch([]string{keys[0], k.Name}, proto.DraftRequest{Fetches: []proto.Key{k}}); err == nil {
				keys = append(keys, k.Name)
			}
		}
		return states[k], err
	})
	if err != nil || len(commit.Writes) == 0 && fetches == 1 {
		return out, true, err
	}
	if a, err = r.engine.Draft(ctx, keys, &commit); a.Failed > 0 && a.Failed <= len(b.watches) {
		return outcome{spoilt: true}, true, err
	}
	return out, a.Failed == 0, err
}
