package oracle_test

import (
	"fmt"
	"slices"
	"testing"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

// Claims make entries idle for two hours, and look for those idle for one, so that
// the two clocks need not agree.
const hour = 3_600_000

func (p *pair) lastID(key string) (id dt.ID) {
	text, _ := p.run(key, dt.New(dt.StreamLastID)).(string)
	_, _ = fmt.Sscanf(text, "%d-%d", &id.Time, &id.Seq)
	return id
}

// id is most often near the stream's end.
func (p *pair) id(key string) dt.ID {
	last := p.lastID(key).Time + 1
	return dt.ID{Time: last - min(last, p.Uint64N(pick(p, 3, 10, last+1))), Seq: pick[uint64](p, 0, 0, 1)}
}

func (p *pair) ids(b dt.Builder, key string) (dt.Builder, []any) {
	var args []any
	for _, id := range some(p, 4, func() dt.ID { return p.id(key) }) {
		b, args = b.ID(id), words(args, id)
	}
	return b, args
}

func (p *pair) trim(b dt.Builder, key string) (dt.Builder, []any) {
	if id := p.id(key); p.IntN(4) == 0 {
		return b.ID(id).Bool(false).Int(-1), words("MINID", id)
	}
	length := p.IntN(p.universe)
	return b.Int(length).Bool(false).Int(-1), words("MAXLEN", length)
}

func (p *pair) checkAdd(key string) {
	existing, id := p.IntN(8) == 0, p.lastID(key)
	id.Time += p.Uint64N(3)
	b, idArg, trim := dt.New(dt.StreamAdd).Bool(existing), fmt.Sprint(id.Time, "-*"), []any{}
	if id.Seq = p.Uint64N(2); p.coin() && id != (dt.ID{}) {
		b, idArg = b.ID(id), idText(id)
	} else {
		b = b.Int64(int64(id.Time))
	}
	if p.IntN(20) == 0 {
		b, trim = p.trim(b, key)
	} else {
		b = b.Nil()
	}
	fields := []string{p.element(), p.element(), "f", "v"}[:pick(p, 2, 4)]
	p.check(key, b.Text(fields...), words("XADD", key, when(existing, "NOMKSTREAM"), trim, idArg, fields))
}

// streams is the view of a read of several keys.
func streams(keys []string) view {
	return func(ours, theirs any) (any, any) {
		return each(named(keys))(ours, either[any](theirs == nil, []any{}, theirs))
	}
}

// fields keeps some of the values in Redis's list of names and values.
func fields(count int, names ...string) view {
	return func(ours, theirs any) (any, any) {
		var kept []any
		for _, name := range names {
			kept = append(kept, theirs.([]any)[slices.Index(theirs.([]any), any(name))+1])
		}
		return ours.([]any)[:count], kept
	}
}

func (p *pair) checkEntries(key string) {
	limit := pick(p, -1, 1, 5)
	switch p.IntN(14) {
	default:
		p.checkAdd(key)
	case 0, 1:
		descending, low, high := p.coin(), p.id(key), pick(p, p.id(key), dt.MaxID())
		p.check(key, dt.New(dt.StreamRange).Bool(descending).ID(low).ID(high).Int(limit),
			words(either(descending, words("XREVRANGE", key, high, low), words("XRANGE", key, low, high)), when(limit > 0, "COUNT", limit)))
	case 2:
		b, args := p.ids(dt.New(dt.StreamRemove), key)
		p.check(key, b, words("XDEL", key, args))
	case 3:
		if b, args := p.trim(dt.New(dt.StreamTrim), key); p.IntN(4) == 0 {
			p.check(key, b, words("XTRIM", key, args))
		}
		p.check(key, dt.New(dt.StreamLen), words("XLEN", key))
	case 4:
		keys, b, args := p.keys(), dt.New(dt.StreamRead).Int(limit), []any{}
		for _, key := range keys {
			id := p.id(key)
			b, args = b.ID(id), words(args, id)
		}
		p.check(keys, b, words("XREAD", "COUNT", max(limit, 0), "STREAMS", keys, args), streams(keys))
	case 5:
		p.check(key, dt.New(dt.StreamInfo), words("XINFO", "STREAM", key),
			fields(7, "length", "last-generated-id", "max-deleted-entry-id", "entries-added", "groups", "first-entry", "last-entry"))
		p.scanned(key, dt.StreamScan, words("XRANGE", key, "-", "+"))
	case 6:
		if id, added := p.id(key), p.IntN(p.universe); p.coin() {
			p.check(key, dt.New(dt.StreamSetID).ID(id).Nil().Nil(), words("XSETID", key, id), ok)
		} else if p.IntN(8) == 0 && key != "plain" && p.owner[key].Kind != kind.Missing {
			deleted := p.id(key)
			p.check(key, dt.New(dt.StreamSetID).ID(id).Int(added).ID(deleted), words("XSETID", key, id, "ENTRIESADDED", added, "MAXDELETEDID", deleted), ok)
		}
	}
}

func (p *pair) position(b dt.Builder, key string) (dt.Builder, []any) {
	var args []any
	if id := p.id(key); p.IntN(3) > 0 {
		b, args = b.ID(id), words(id)
	} else {
		b, args = b.Nil(), words("$")
	}
	if read := p.IntN(5); p.IntN(5) == 0 {
		return b.Int(read), words(args, "ENTRIESREAD", read)
	}
	return b.Nil(), args
}

func (p *pair) checkGroups(key string) {
	group, consumer, limit := pick(p, "g", "g", "g\xff", ""), pick(p, "ann", "an", "bob\xff"), pick(p, -1, 1, 5)
	minIdle, justIDs := pick(p, 0, hour), p.coin()
	switch p.IntN(18) {
	case 0, 1:
		create := p.coin()
		b, args := p.position(dt.New(dt.GroupCreate).Text(group).Bool(create), key)
		p.check(key, b, words("XGROUP", "CREATE", key, group, args, when(create, "MKSTREAM")), ok)
	case 2:
		b, args := p.position(dt.New(dt.GroupSetID).Text(group), key)
		p.check(key, b, words("XGROUP", "SETID", key, group, args), ok)
	case 3:
		switch p.IntN(6) {
		case 0:
			p.check(key, dt.New(dt.GroupDestroy).Text(group), words("XGROUP", "DESTROY", key, group))
		case 1, 2:
			p.check(key, dt.New(dt.GroupRemoveConsumer).Text(group, consumer), words("XGROUP", "DELCONSUMER", key, group, consumer))
		default:
			p.check(key, dt.New(dt.GroupAddConsumer).Text(group, consumer), words("XGROUP", "CREATECONSUMER", key, group, consumer))
		}
	case 4, 5, 6:
		p.check(key, dt.New(dt.GroupList), words("XINFO", "GROUPS", key), each(fields(6, "name", "consumers", "pending", "last-delivered-id", "entries-read", "lag")))
		p.check(key, dt.New(dt.GroupConsumers).Text(group), words("XINFO", "CONSUMERS", key, group), each(fields(2, "name", "pending")))
	case 7, 8, 9, 10:
		keys, noAck := some(p, 2, p.key), p.IntN(6) == 0
		b, args := dt.New(dt.GroupRead).Text(group, consumer).Bool(noAck).Int(limit), []any{}
		for _, key := range keys {
			if id := p.id(key); p.IntN(4) == 0 {
				b, args = b.ID(id), words(args, id)
			} else {
				b, args = b.Nil(), words(args, ">")
			}
		}
		p.check(keys, b, words("XREADGROUP", "GROUP", group, consumer, "COUNT", max(limit, 0), when(noAck, "NOACK"), "STREAMS", keys, args), streams(keys))
	case 11:
		b, args := p.ids(dt.New(dt.GroupAck).Text(group), key)
		p.check(key, b, words("XACK", key, group, args))
	case 12:
		p.check(key, dt.New(dt.GroupSummary).Text(group), words("XPENDING", key, group), func(ours, theirs any) (any, any) {
			for _, consumer := range ours.([]any)[3].([]any) {
				consumer.([]any)[1] = fmt.Sprint(consumer.([]any)[1])
			}
			if reply := theirs.([]any); reply[3] == nil {
				reply[3] = []any{}
			}
			return ours, theirs
		})
	case 13, 14:
		b, own, low, high := dt.New(dt.GroupPending).Text(group), p.coin(), pick(p, dt.ID{}, p.id(key)), pick(p, dt.MaxID(), p.id(key))
		p.check(key, either(own, slices.Clone(b).Text(consumer), b.Nil()).Int(minIdle).ID(low).ID(high).Int(20),
			words("XPENDING", key, group, "IDLE", minIdle, low, high, 20, when(own, consumer)), each(func(ours, theirs any) (any, any) {
				a, b := ours.([]any), theirs.([]any)
				a[2], b[2] = a[2].(int64)/hour, b[2].(int64)/hour
				return a, b
			}))
	case 15, 16:
		force, idle, count, last := p.IntN(3) == 0, pick(p, 0, 2*hour+1000), pick(p, -1, -1, 7), pick(p, dt.ID{}, dt.ID{}, p.id(key))
		b, args := p.ids(dt.New(dt.GroupClaim).Text(group, consumer).Int(minIdle).Bool(justIDs).Bool(force).Int(idle).Nil().Int(count).ID(last), key)
		p.check(key, b, words("XCLAIM", key, group, consumer, minIdle, args, "IDLE", idle, "LASTID", last,
			when(count >= 0, "RETRYCOUNT", count), when(force, "FORCE"), when(justIDs, "JUSTID")))
	case 17:
		start, count := pick(p, dt.ID{}, p.id(key)), pick(p, 1, 2, 10)
		p.check(key, dt.New(dt.GroupAutoClaim).Text(group, consumer).Int(minIdle).Bool(justIDs).ID(start).Int(count),
			words("XAUTOCLAIM", key, group, consumer, minIdle, start, "COUNT", count, when(justIDs, "JUSTID")), func(ours, theirs any) (any, any) {
				reply := ours.([]any)
				return []any{reply[2], reply[0], reply[1]}, theirs
			})
	}
}

func TestStreams(t *testing.T) {
	compare(t, 4000, func(p *pair) {
		if p.coin() {
			p.checkEntries(p.key())
		} else {
			p.checkGroups(p.key())
		}
	})
}
