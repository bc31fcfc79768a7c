package router

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/internal/tree"
)

// batch is commands that run as one, on keys of one slot.
type batch struct {
	commands []Command
	watches  []proto.Unchanged
	resp3    bool
	readOnly bool
	origin   string

	keys  []string // those that are known beforehand; they travel apart
	waits bool     // it is a client's one command, and does not travel
}

// outcome is what a batch gives its client.
type outcome struct {
	spoilt     bool          // a watched key had changed
	failure    command.Error // nothing was committed
	scriptRead bool          // see [Session.ScriptRead]
	replies    []string
	messages   []command.Message
}

func (b *batch) has(flags command.Flags) bool {
	for _, c := range b.commands {
		if c.Spec.Has(flags) {
			return true
		}
	}
	return false
}

func (b *batch) look() (look proto.Look) {
	for _, c := range b.commands {
		if !c.Spec.Has(command.Shallow) {
			look = proto.LookContent
		}
	}
	if look != 0 && !b.has(command.Write) {
		look |= proto.LookCounted
	}
	return look
}

// draft runs a batch over the keys that load gives, and returns what is to be committed.
func (r *Router) draft(ctx context.Context, b *batch, now int64, load func(proto.Key) (proto.KeyState, error)) (out outcome, writes []proto.KeyWrite, err error) {
	work := &struct {
		command.Draft
		call command.Call
		w    resp.Writer
	}{Draft: command.Draft{Time: now}, w: resp.Writer{RESP3: b.resp3}}
	work.Load = func(k command.Key) (command.Entry, error) {
		db, err := r.Select(k.Cache)
		if err != nil {
			return command.Entry{}, err
		}
		s, err := load(db.Local.Key(k.Name))
		if errors.Is(err, proto.ErrCrossSlot) || len(k.Name) > proto.MaxKey {
			err = command.Error(ErrorText(err)) // which fails only the command
		} else if s.Kind == kind.Plain {
			s.Value = r.shown(db.Local, s.Value)
		}
		return command.Entry{Kind: s.Kind, Value: s.Value, Root: s.Root, Deadline: s.Deadline, Size: s.Size, Frequency: s.Frequency, Mirrored: db.Local.Mode == proto.Mirror}, err
	}
	for i := 0; i < len(b.commands) && err == nil; i++ {
		c, start := &b.commands[i], len(work.w.B)
		work.call = command.Call{Writer: &work.w, Context: ctx, DB: &work.Draft, Cache: c.DB.Name, ReadOnly: b.readOnly}
		if err = work.call.Run(c.Spec, c.Args); err == nil && len(work.w.B) > kind.MaxReply {
			err = command.ErrReplyTooLarge
		}
		out.replies = append(out.replies, proto.View(work.w.B[start:]))
	}
	if work.Err != nil {
		err = work.Err
	}
	for i := 0; i < len(work.Changes) && err == nil; i++ {
		if ch := work.Changes[i]; ch.Written || ch.Retimed {
			writes = append(writes, proto.KeyWrite{Event: signed(ch.Events, b.origin)})
			err = r.describe(ch, &writes[len(writes)-1])
		}
	}
	if failure, ok := errors.AsType[command.Error](err); ok {
		return outcome{failure: failure}, nil, nil
	}
	out.messages, out.scriptRead = work.Messages, work.ScriptRead
	return out, writes, err
}

func (r *Router) describe(ch *command.Change, w *proto.KeyWrite) (err error) {
	db, _ := r.Select(ch.Cache) // it has been loaded from
	w.Key, w.Kind, w.Replaces, w.Root = db.Local.Key(ch.Name), ch.Kind, ch.Replaced, ch.Root
	w.Retimes, w.Deadline, w.Patch = ch.Retimed, ch.Deadline, tree.Patch(proto.View(ch.Patch))
	switch {
	case !ch.Replaced || !ch.Exists():
	case ch.Kind == kind.Plain && len(ch.Value) > proto.MaxValue:
		return command.Error("ERR a value may have 32 MiB")
	case ch.Kind == kind.Plain:
		if w.Value, err = r.stored(db.Local, ch.Value); ch.Counted {
			w.Counts, w.Added, w.Decimal = true, ch.Added, w.Value == ch.Value
		}
	case ch.Root.Size() > kind.MaxRequest:
		return command.Error("ERR a collection of over 40 MiB cannot be renamed, copied or made by one transaction")
	default:
		whole, _ := ch.Root.AppendChunk(nil, 0, 2*kind.MaxRequest)
		w.Patch = tree.Patch(proto.View(whole))
	}
	return err
}

// A batch and its outcome travel as runs of texts and numbers, each a uvarint first.

func appendTexts(b []byte, texts ...string) []byte {
	b = binary.AppendUvarint(b, uint64(len(texts)))
	for _, text := range texts {
		b = append(binary.AppendUvarint(b, uint64(len(text))), text...)
	}
	return b
}

type reader struct {
	rest string
	bad  bool
}

// count reads a number that is at most that of the bytes left.
func (in *reader) count() int {
	n, width := binary.Uvarint([]byte(in.rest[:min(len(in.rest), binary.MaxVarintLen32)]))
	if width <= 0 || n > uint64(len(in.rest)-width) {
		in.rest, in.bad = "", true
		return 0
	}
	in.rest = in.rest[width:]
	return int(n)
}

// texts returns at least so many.
func (in *reader) texts(least int) []string {
	n := in.count()
	texts := make([]string, max(n, least))
	for i := range n {
		size := in.count()
		texts[i], in.rest = in.rest[:size], in.rest[size:]
	}
	in.bad = in.bad || n < least
	return texts
}

func flag(set bool) string {
	if set {
		return "1"
	}
	return ""
}

func (b *batch) encode() string {
	var watches []byte
	if len(b.watches) > 0 {
		watches = proto.AppendConditions(nil, b.watches)
	}
	out := appendTexts(make([]byte, 0, 128), flag(b.resp3), flag(b.readOnly), b.origin, proto.View(watches))
	for _, c := range b.commands {
		out = appendTexts(appendTexts(out, c.DB.Name), c.Args...)
	}
	return proto.View(out)
}

func (r *Router) decode(arg string) (*batch, error) {
	in := reader{rest: arg}
	head := in.texts(4)
	b := &batch{resp3: head[0] != "", readOnly: head[1] != "", origin: head[2]}
	if head[3] != "" {
		watches := proto.NewReader([]byte(head[3]))
		b.watches, in.bad = watches.Conditions(), in.bad || watches.Bad()
	}
	for in.rest != "" {
		db, err := r.Select(in.texts(1)[0])
		c := Command{DB: db, Args: in.texts(1)}
		if c.Spec, _ = r.cfg.Table.Find(c.Args); err != nil || c.Spec == nil || c.Spec.Run == nil {
			return nil, fmt.Errorf("%w (its caller knows a command or a cache that this node does not)", proto.ErrUnknownFunc)
		}
		b.commands = append(b.commands, c)
	}
	if in.bad {
		return nil, proto.ErrMalformed
	}
	return b, nil
}

func (o *outcome) encode() string {
	b := appendTexts(appendTexts(make([]byte, 0, 32), flag(o.spoilt), string(o.failure), flag(o.scriptRead)), o.replies...)
	for _, m := range o.messages {
		b = appendTexts(b, flag(m.Sharded), m.Cache, m.Channel, m.Text)
	}
	return proto.View(b)
}

func decodeOutcome(result string, replies int) (outcome, error) {
	in := reader{rest: result}
	head := in.texts(3)
	o := outcome{spoilt: head[0] != "", failure: command.Error(head[1]), scriptRead: head[2] != "", replies: in.texts(0)}
	for in.rest != "" {
		m := in.texts(4)
		o.messages = append(o.messages, command.Message{Sharded: m[0] != "", Cache: m[1], Channel: m[2], Text: m[3]})
	}
	if in.bad || !o.spoilt && o.failure == "" && len(o.replies) != replies {
		return o, proto.ErrMalformed
	}
	return o, nil
}
