package migrate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/internal/slot"
)

// errResync asks for a new snapshot, in the place of a command that changes too much.
var errResync = errors.New("only a new snapshot can tell its effect")

const scriptLoss = "a script that could not be run as Redis ran it; have Redis replicate the effects of scripts"

// applier applies one primary's stream. It sends most commands on to the endpoint as
// they are. Any that it cannot send, or that goes wrong there, makes its keys stale.
type applier struct {
	*Importer
	stale  *copier
	owns   func(place) bool // the primary has the key
	db     int
	offset int64 // of the end of the last command that was taken

	conn     *resp.Client // to the endpoint; nil until it is needed
	selected string
	queue    []step
	unit     int // of the steps that are being queued
}

// apply applies a batch, up to any error. Afterwards offset says how far it got.
func (a *applier) apply(ctx context.Context, batch []command) (err error) {
	within := false // a transaction
	for _, c := range batch {
		if !within {
			a.unit++
		}
		within = c.args[0] == "MULTI" || within && c.args[0] != "EXEC"
		if a.stale.at = a.offset + c.size; err == nil {
			err = a.take(ctx, c.args)
		}
		if err == nil {
			a.offset += c.size
		}
	}
	a.stale.at = a.offset
	return errors.Join(a.flush(ctx), err, a.lost())
}

func (a *applier) take(ctx context.Context, args []string) (err error) {
	name := args[0]
	switch name {
	case "PING", "REPLCONF", "MULTI", "EXEC", "PFCOUNT": // PFCOUNT only stores its estimate
		return nil
	case "SELECT":
		a.db, err = strconv.Atoi(args[len(args)-1])
		return err
	}
	a.Counts.Commands.Add(1)
	switch name {
	case "DEL", "UNLINK":
		for _, key := range args[1:] {
			a.send([]string{"DEL", key})
		}
	case "MSET", "MSETNX":
		for pair := range slices.Chunk(args[1:], 2) {
			a.send(append([]string{"SET"}, pair...))
		}
	case "MOVE", "COPY":
		a.moveOrCopy(args)
	case "FLUSHALL", "FLUSHDB":
		return a.flushDB(ctx, name == "FLUSHALL")
	case "SWAPDB", "SFLUSH":
		return fmt.Errorf("%s: %w", name, errResync)
	case "RESTORE-ASKING", "TRIMSLOTS", "CLUSTER":
		return errResharded
	case "PUBLISH", "SPUBLISH", "SCRIPT":
		a.queue = append(a.queue, step{unit: a.unit, cache: DefaultCache, args: args})
	case "FUNCTION":
		a.function(args)
	case "EVAL", "EVALSHA":
		return a.script(ctx, args)
	default:
		if !a.send(args) {
			return a.unknown(args)
		}
	}
	return nil
}

func (a *applier) sources(keys []string) []source {
	list := make([]source, len(keys))
	for i, key := range keys {
		list[i] = source{a.db, key}
	}
	return list
}

// send applies a command by its rule, if it has one.
func (a *applier) send(args []string) bool {
	r, ok := ruleOf(args[0])
	if !ok || len(args) < r.first+r.count {
		return false
	}
	names := args[r.first : r.first+r.count]
	keys := a.sources(names)
	cache, together := a.rename(keys, names)
	if !together || r.flags&copied != 0 || r.flags&writesBytes != 0 && holdsTrees(a.Forms[cache]) || slices.ContainsFunc(keys, a.stale.holds) {
		a.spoil(keys)
	} else {
		a.queue = append(a.queue, step{
			unit: a.unit, cache: cache, slot: slot.Of(names[0]), args: forClient(args), keys: keys,
			// Before 7.0 an entry that has been deleted could be claimed. The endpoint passes it over.
			changes: r.flags&changes != 0 || args[0] == "XCLAIM" && a.stale.release < 7,
		})
	}
	return true
}

// rename puts in names what the keys are called in the cluster, and reports whether
// they are all in one slot of one cache there.
func (a *applier) rename(keys []source, names []string) (cache string, together bool) {
	for i, k := range keys {
		p, _ := a.Mapping.place(k)
		if names[i] = p.key; p.cache == "" || i > 0 && (p.cache != cache || slot.Of(p.key) != slot.Of(names[0])) {
			return "", false
		}
		cache = p.cache
	}
	return cache, true
}

// spoil makes keys stale, but for those that have been copied since the command.
func (a *applier) spoil(keys []source) {
	for _, k := range keys {
		if _, wanted := a.locate(k); wanted && !a.stale.holds(k) {
			a.stale.mark(k)
		}
	}
}

func (a *applier) moveOrCopy(args []string) {
	db := slices.IndexFunc(args[min(3, len(args)):], func(arg string) bool { return is(arg, "DB") }) + 4
	switch {
	case args[0] == "MOVE" && len(args) == 3:
		to, _ := strconv.Atoi(args[2])
		a.spoil([]source{{a.db, args[1]}, {to, args[1]}})
	case db > 3 && db < len(args):
		to, _ := strconv.Atoi(args[db])
		a.spoil([]source{{to, args[2]}})
	default:
		a.send(args)
	}
}

func (a *applier) flushDB(ctx context.Context, all bool) error {
	caches := a.Mapping.Caches()
	if !all {
		if caches = a.Mapping.cachesOf(a.db); a.Mapping.shares(a.db) {
			return fmt.Errorf("FLUSHDB of a database that shares a cache: %w", errResync)
		}
	}
	if err := a.flush(ctx); err != nil {
		return err
	}
	a.stale.forget() // what was copied from after the flush goes with the rest
	return a.clear(ctx, caches, a.owns)
}

// function makes the command one that may come twice, as it does from each primary of a cluster.
func (a *applier) function(args []string) {
	s := step{unit: a.unit, args: args, loss: "a change of functions"}
	switch last := args[len(args)-1]; {
	case len(args) < 3:
	case is(args[1], "LOAD"):
		s.args = []string{"FUNCTION", "LOAD", "REPLACE", last}
	case is(args[1], "RESTORE") && !is(last, "FLUSH"):
		s.args = []string{"FUNCTION", "RESTORE", args[2], "REPLACE"}
	case is(args[1], "DELETE"):
		s.loss = ""
	}
	a.queue = append(a.queue, s)
}

// script runs one that an old release has sent in the place of its effects. It may
// write keys that it does not name, so copying those that it names may not be enough.
func (a *applier) script(ctx context.Context, args []string) error {
	n := 0
	if len(args) > 2 {
		n, _ = strconv.Atoi(args[2])
	}
	names := args[min(3, len(args)):]
	keys := a.sources(names[:min(max(n, 0), len(names))])
	cache, known := a.Mapping.Databases[a.db]
	if err := a.flush(ctx); err != nil || known && cache == "" { // the replies may show a key to be stale
		return err
	}
	if _, together := a.rename(keys, names); known && together && len(a.Mapping.Prefixes) == 0 && !slices.ContainsFunc(keys, a.stale.holds) {
		a.queue = append(a.queue, step{unit: a.unit, cache: cache, args: args, keys: keys, loss: scriptLoss})
		a.unit++ // so that nothing overtakes it
	} else {
		a.lose(scriptLoss, args[1:]...)
		a.spoil(keys)
	}
	return nil
}

func (a *applier) unknown(args []string) error {
	keys, err := a.stale.keysOf(args)
	if err == nil && len(keys) == 0 {
		a.lose(fmt.Sprintf("the command %.80q", args[0]))
	}
	a.spoil(a.sources(keys))
	return err
}

// flush sends the queued commands. Those that get no reply are not sent again, as
// they may have been applied: their keys become stale.
func (a *applier) flush(ctx context.Context) (err error) {
	queue := a.queue
	defer clear(queue)
	a.queue = queue[:0]
	if len(queue) > 0 && a.conn == nil {
		a.conn, _ = a.To.Dial(ctx) // if the cluster stays away, the copying says so
	}
	if len(queue) > 0 && a.conn != nil {
		queue = queue[a.exchange(ctx, queue):]
	}
	for _, s := range queue {
		reply := resp.Value{Type: resp.Error, Text: "the connection broke"}
		if s.args[0] == "FUNCTION" || s.args[0] == "SCRIPT" {
			if reply, err = a.To.Do(ctx, s.args...); err != nil && reply.Type != resp.Error {
				return err
			}
		}
		a.judge(s, reply)
	}
	return nil
}

// exchange returns how many of the commands were answered.
func (a *applier) exchange(ctx context.Context, queue []step) (answered int) {
	conn, runs := a.conn, runsOf(queue)
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	for i := range runs {
		a.selected = runs[i].send(conn, a.selected)
	}
	// The endpoint may take no more until it has been read from. A failure shows in the replies.
	var sending sync.WaitGroup
	defer sending.Wait()
	sending.Go(func() { _ = conn.Flush() })
	for _, r := range runs {
		if err := r.receive(conn, a.judge); err != nil {
			a.close()
			a.stale.next = time.Now().Add(time.Second) // the endpoint may still be applying them
			break
		}
		answered += len(r.steps)
	}
	return answered
}

// judge makes a command's keys stale, unless its reply is what the primary's must have been.
func (a *applier) judge(s step, reply resp.Value) {
	failed := reply.Type == resp.Error
	if failed && s.loss != "" {
		a.lose(fmt.Sprintf("%s (%.200q)", s.loss, strings.TrimPrefix(reply.Text, "ERR ")), s.args[1:]...)
	}
	idle := s.loss == "" && reply.Type == resp.Null || s.changes && reply.Int <= 0 && len(reply.Elems) == 0
	if failed || idle || slices.ContainsFunc(s.keys, a.stale.isMarked) {
		for _, k := range s.keys {
			a.stale.mark(k)
		}
	}
}

func (a *applier) close() {
	if a.conn != nil {
		_ = a.conn.Close()
	}
	a.conn, a.selected = nil, ""
}
