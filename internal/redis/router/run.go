package router

import (
	"context"
	"errors"
	"slices"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/internal/slot"
)

// Command is one that a table has found, with a Run.
type Command struct {
	DB   *Database
	Spec *command.Spec
	Args []string
}

// Run runs one command in the selected database, and appends its reply. It keeps no argument.
func (s *Session) Run(ctx context.Context, spec *command.Spec, args []string, out *resp.Writer) {
	s.call = command.Call{Writer: out, Context: ctx, Cache: s.DB.Name, ReadOnly: s.ReadOnly}
	if err := s.run(spec, args); err != nil {
		out.Error(ErrorText(err))
	}
	s.call = command.Call{}
}

func (s *Session) run(spec *command.Spec, args []string) error {
	c := &s.call
	if spec.Has(command.Stepwise) || spec.Roams != nil && spec.Roams(args) {
		s.direct.session, c.DB = s, &s.direct
		return c.Run(spec, args)
	}
	if done, err := s.shortcut(spec, args); done {
		return err
	}
	keys := spec.Keys.Of(args)
	if spec.Has(command.Scatters) && !inOneSlot(keys) {
		return s.scatter(spec, args, keys)
	}
	b := batch{commands: []Command{{s.DB, spec, args}}, keys: keys, waits: true}
	replies, _, err := s.transact(c.Context, &b, c.RESP3)
	if err == nil {
		c.Raw(replies[0])
	} else if spec.Has(command.Scatters) && errors.Is(err, proto.ErrUpgrading) { // the owner has only the plain calls
		return s.scatter(spec, args, keys)
	}
	return err
}

// flushes reports whether a command writes to keys that it does not name.
func flushes(c Command) bool {
	return c.Spec.Has(command.Write) && c.Spec.Keys.First == 0 && c.Spec.Keys.Find == nil
}

func inOneSlot(keys []string) bool {
	return !slices.ContainsFunc(keys, func(key string) bool { return slot.Of(key) != slot.Of(keys[0]) })
}

// Exec runs commands as one transaction, and returns the reply of each. If a watched key
// has changed it runs none, and reports false. Either way it ends the watching.
//
// A command that names no key, and is no script, runs on this node. It runs before the
// others if it is a flush that comes before them, and otherwise afterwards.
func (s *Session) Exec(ctx context.Context, commands []Command, resp3 bool) (replies []string, ok bool, err error) {
	defer s.Unwatch()
	b, apart := batch{watches: s.watches}, make([]bool, len(commands))
	lastFlush, lastWithin := -1, -1
	for i, c := range commands {
		keys := c.Spec.Keys.Of(c.Args)
		if apart[i] = len(keys) == 0 && !c.Spec.Has(command.MayReplicate); !apart[i] {
			if lastFlush > lastWithin && lastWithin >= 0 {
				return nil, false, command.Error("ERR a flush covers many slots, so it must come before or after a transaction's other writes")
			}
			b.commands, b.keys, lastWithin = append(b.commands, c), append(b.keys, keys...), i
		} else if flushes(c) {
			lastFlush = i
		}
	}
	for _, w := range b.watches {
		b.keys = append(b.keys, w.Name)
	}
	if !inOneSlot(b.keys) {
		return nil, false, command.ErrCrossSlot
	}
	replies = make([]string, len(commands))
	runApart := func(from, to int) {
		for i := from; i < to; i++ {
			if apart[i] {
				one, _, err := s.transact(ctx, &batch{commands: commands[i : i+1]}, resp3)
				if err != nil {
					w := resp.Writer{}
					w.Error(ErrorText(err))
					one = []string{string(w.B)}
				}
				replies[i] = one[0]
			}
		}
	}
	first := slices.Index(apart, false)
	if first < 0 || !slices.ContainsFunc(commands[:first], flushes) {
		first = 0
	} else if _, ok, err = s.transact(ctx, &batch{watches: b.watches, keys: b.keys}, resp3); !ok {
		return nil, false, err
	} else {
		b.watches = nil // the flush changes them
	}
	runApart(0, first)
	within, ok, err := s.transact(ctx, &b, resp3)
	if !ok {
		return nil, false, err
	}
	for i := range replies {
		if !apart[i] {
			replies[i], within = within[0], within[1:]
		}
	}
	runApart(first, len(commands))
	return replies, true, nil
}
