package router

import (
	"cmp"
	"errors"
	"math"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/shard"
)

// shortcut runs the usual forms of the commonest commands as the typed API would: with
// near copies and no transaction, and on owners of any release. It reports false, with
// nothing done, for the rest.
func (s *Session) shortcut(spec *command.Spec, args []string) (done bool, err error) {
	switch spec.Name {
	case "get":
		return s.get(args[1])
	case "set":
		var o command.SetOptions
		if len(args) > 3 && !command.Succeeds(func() { o = command.ParseSet(args) }) {
			return false, nil
		}
		return s.set(args[1], args[2], o)
	case "setex":
		return s.set(args[1], args[3], command.SetOptions{Expiry: command.Expiry{Text: args[2], Unit: 1000}})
	case "del", "unlink", "exists":
		if len(args) == 2 && s.Origin == "" {
			return true, s.scatter(spec, args, args[1:])
		}
	}
	return false, nil
}

func (s *Session) get(key string) (done bool, err error) {
	c, db := &s.call, s.DB
	if en, _, source := db.Find(key); en != nil && (source != meter.HitReplica || !s.Tracked) {
		if db.Local.Meter.Hit(source, key) {
			db.ReportHeat(source, key)
		}
		c.Bulk(s.router.shown(db.Local, en.Value()))
		return true, nil
	}
	it, err := db.Read(c.Context, key, 0)
	if err == nil {
		s.replyItem(&it)
	}
	return !errors.Is(err, proto.ErrWrongType), err // a bitmap is a string too
}

func (s *Session) replyItem(it *shard.Item) {
	if it.Hit() {
		s.call.Bulk(s.router.shown(s.DB.Local, it.Value))
	} else {
		s.call.Null()
	}
}

func (s *Session) set(key, value string, o command.SetOptions) (done bool, err error) {
	if o.IfPresent || o.Get || o.Absolute || o.KeepTTL || s.Origin != "" || len(value) > proto.MaxValue {
		return false, nil
	}
	var w shard.Write
	if o.Unit != 0 {
		millis, ok := o.Millis()
		if !ok || millis > math.MaxInt64/2/int64(time.Millisecond) || s.router.node.Watched(s.DB.Local) {
			return false, nil
		}
		w.TTL = time.Duration(millis) * time.Millisecond
	}
	if w.Key = key; o.IfMissing {
		w.Kind = proto.PutIfAbsent
	}
	if w.Value, err = s.router.stored(s.DB.Local, value); err != nil {
		return true, err
	}
	s.willWrite(key)
	switch err = s.DB.Apply(s.call.Context, &w); {
	case err != nil:
	case w.Result.Status == proto.OK:
		s.call.OK()
	default:
		s.call.Null()
	}
	return true, err
}

// scatter runs a command on keys that may lie in any slots.
func (s *Session) scatter(spec *command.Spec, args, keys []string) error {
	switch spec.Name {
	case "mget":
		return s.getMany(keys)
	case "mset":
		return s.setMany(args)
	case "del", "unlink":
		return s.deleteMany(keys)
	}
	items, err := s.readMany(keys, proto.ReadNoValue)
	n := 0
	for i := range items {
		if items[i].Hit() {
			n++
		}
	}
	if err == nil {
		s.call.Int(n)
	}
	return err
}

func (s *Session) readMany(keys []string, mode proto.ReadMode) ([]shard.Item, error) {
	if s.Tracked {
		mode |= proto.ReadOwner
	}
	return s.DB.ReadMany(s.call.Context, keys, mode)
}

// getMany reads a part at a time, each as large as the values so far say will fit. So it
// does not fetch much more than a reply may hold.
func (s *Session) getMany(keys []string) error {
	const fewest, most = 128, 4096
	c, start := &s.call, len(s.call.B)
	c.Array(len(keys))
	for done, step := 0, fewest; done < len(keys); {
		part := keys[done:min(done+step, len(keys))]
		if err := s.getPart(part, start); err != nil {
			c.B = c.B[:start]
			return err
		}
		done += len(part)
		used := len(c.B) - start
		step = min(max((kind.MaxReply-used)/(used/done+1), fewest), most)
	}
	return nil
}

// getPart adds the values of keys to the reply that begins at start.
func (s *Session) getPart(keys []string, start int) error {
	c := &s.call
	items, err := s.readMany(keys, 0)
	if err != nil && !errors.Is(err, proto.ErrWrongType) {
		return err
	}
	for i := range items {
		var replies []string
		if err = nil; !items[i].Tree {
			s.replyItem(&items[i])
		} else if replies, _, err = s.transact(c.Context, &batch{
			commands: []Command{{s.DB, s.router.cfg.Table.Named("mget"), []string{"mget", keys[i]}}}, keys: keys[i : i+1],
		}, c.RESP3); err == nil {
			c.Raw(strings.TrimPrefix(replies[0], "*1\r\n"))
		}
		if err != nil {
			return err
		} else if len(c.B)-start > kind.MaxReply {
			return command.ErrReplyTooLarge
		}
	}
	return nil
}

func (s *Session) setMany(args []string) (err error) {
	if len(args)%2 == 0 {
		return command.ErrArity("mset")
	}
	var writes []proto.Mutation
	at := map[string]int{}
	for i := 1; i < len(args); i += 2 {
		m := proto.Mutation{Key: args[i]}
		if m.Value, err = s.router.stored(s.DB.Local, args[i+1]); err != nil {
			return err
		} else if len(m.Value) > proto.MaxValue {
			return proto.ErrTooLarge
		}
		if earlier, ok := at[m.Key]; ok {
			writes[earlier] = m
		} else {
			at[m.Key], writes = len(writes), append(writes, m)
		}
		s.willWrite(m.Key)
	}
	if err = s.DB.WriteMany(s.call.Context, writes); err == nil {
		s.call.OK()
	}
	return err
}

func (s *Session) deleteMany(keys []string) error {
	const atOnce = 32
	var deleted atomic.Int64
	var all errgroup.Group
	ctx, db := s.call.Context, s.DB
	// An expiry that has run out removes a key as Delete does, and says whether it was there.
	remove := func(key string) error {
		_, err := db.Write(ctx, &proto.Mutation{Kind: proto.Expire, Key: key, TTL: -1})
		if err == nil {
			deleted.Add(1)
		} else if !errors.Is(err, proto.ErrNotFound) {
			return err
		}
		return nil
	}
	all.SetLimit(atOnce)
	for _, key := range keys[1:] {
		s.willWrite(key)
		all.Go(func() error { return remove(key) })
	}
	s.willWrite(keys[0])
	if err := cmp.Or(remove(keys[0]), all.Wait()); err != nil {
		return err
	}
	s.call.Int64(deleted.Load())
	return nil
}
