package oracle_test

import (
	"math"
	"strconv"
	"testing"

	dt "github.com/shoalcache/shoal/internal/datatype"
)

func TestHashes(t *testing.T) {
	compare(t, 2000, func(p *pair) {
		key, field, fields := p.key(), p.element(), p.elements()
		value := func() string {
			return pick(p, p.element(), strconv.Itoa(p.index()), "9223372036854775807", "-9223372036854775808", "007", "+1", "-0", " 1", "1.5", "1e3")
		}
		switch p.IntN(13) {
		case 0, 1:
			var pairs []string
			for _, field := range fields {
				pairs = append(pairs, field, value())
			}
			p.check(key, dt.New(dt.HashSet).Bool(false).Text(pairs...), words("HSET", key, pairs))
		case 2:
			v := value()
			p.check(key, dt.New(dt.HashSet).Bool(true).Text(field, v), words("HSETNX", key, field, v))
		case 3:
			p.check(key, dt.New(dt.HashGet).Text(fields...), words("HMGET", key, fields))
		case 4:
			p.check(key, dt.New(dt.HashRemove).Text(fields...), words("HDEL", key, fields))
		case 5:
			p.check(key, dt.New(dt.HashLen), words("HLEN", key))
			p.check(key, dt.New(dt.HashValueLen).Text(field), words("HSTRLEN", key, field), func(ours, theirs any) (any, any) {
				return either[any](ours == nil, int64(0), ours), theirs
			})
		case 6:
			p.check(key, dt.New(dt.HashAll).Bool(true).Bool(true), words("HGETALL", key), unordered(2))
		case 7:
			fields := p.coin()
			p.check(key, dt.New(dt.HashAll).Bool(fields).Bool(!fields), words(either(fields, "HKEYS", "HVALS"), key), unordered(1))
		case 8, 9:
			delta := pick[int64](p, int64(p.index()), math.MaxInt64, math.MinInt64)
			p.check(key, dt.New(dt.HashIncr).Text(field).Int64(delta), words("HINCRBY", key, field, delta))
		case 10:
			delta := pick(p, "0.1", "-2.5e2", "3", "1e-20", "-1e-20", "1e30", strconv.FormatFloat(p.NormFloat64(), 'g', -1, 64))
			p.check(key, dt.New(dt.HashIncrDecimal).Text(field, delta), words("HINCRBYFLOAT", key, field, delta))
		case 11:
			count := p.IntN(30) - 10
			p.check(key, dt.New(dt.HashSample).Bool(true).Int(count), words("HRANDFIELD", key, count, "WITHVALUES"), p.sampled(2, count, "HGETALL", key))
		case 12:
			p.scanned(key, dt.HashScan, words("HGETALL", key), unordered(2))
		}
	})
}

func TestLists(t *testing.T) {
	end := func(back bool) string { return either(back, "RIGHT", "LEFT") }
	compare(t, 3000, func(p *pair) {
		key, value, back, start, stop := p.key(), p.element(), p.coin(), p.index(), p.index()
		switch p.IntN(16) {
		case 0, 1, 2, 3:
			existing, values := p.IntN(4) == 0, p.elements()
			p.check(key, dt.New(dt.ListPush).Bool(back).Bool(existing).Text(values...),
				words(end(back)[:1]+either(existing, "PUSHX", "PUSH"), key, values))
		case 4:
			keys, count := p.keys(), 1+p.IntN(8)
			p.check(keys, dt.New(dt.ListPop).Bool(back).Int(count), words("LMPOP", len(keys), keys, end(back), "COUNT", count), named(keys))
		case 5:
			p.check(key, dt.New(dt.ListLen), words("LLEN", key))
			p.check(key, dt.New(dt.ListGet).Int(start), words("LINDEX", key, start))
		case 6, 7:
			p.check(key, dt.New(dt.ListRange).Int(start).Int(stop), words("LRANGE", key, start, stop))
		case 8:
			p.check(key, dt.New(dt.ListSet).Int(start).Text(value), words("LSET", key, start, value), ok)
		case 9, 10:
			pivot := p.element()
			p.check(key, dt.New(dt.ListInsert).Bool(back).Text(pivot, value), words("LINSERT", key, either(back, "AFTER", "BEFORE"), pivot, value))
		case 11:
			count := p.IntN(7) - 3
			p.check(key, dt.New(dt.ListRemove).Int(count).Text(value), words("LREM", key, count, value))
		case 12:
			if p.IntN(8) > 0 {
				start, stop = p.IntN(3), -1-p.IntN(3)
			}
			p.check(key, dt.New(dt.ListTrim).Int(start).Int(stop), words("LTRIM", key, start, stop), ok)
		case 13:
			rank, count, compared := pick(p, 1, 2, -1, -3), pick(p, -1, 1, 2), pick(p, -1, 1, 20)
			p.check(key, dt.New(dt.ListFind).Text(value).Int(rank).Int(count).Int(compared),
				words("LPOS", key, value, "RANK", rank, "COUNT", max(count, 0), "MAXLEN", max(compared, 0)))
		case 14:
			other, toBack := p.key(), p.coin()
			p.check([]string{key, other}, dt.New(dt.ListMove).Bool(back).Bool(toBack), words("LMOVE", key, other, end(back), end(toBack)))
		case 15:
			p.scanned(key, dt.ListScan, words("LRANGE", key, 0, -1))
		}
	})
}

var combinations = map[dt.Combination]string{dt.Union: "UNION", dt.Intersection: "INTER", dt.Difference: "DIFF"}

func TestSets(t *testing.T) {
	compare(t, 2000, func(p *pair) {
		key, keys, members, how := p.key(), p.keys(), p.elements(), dt.Combination(p.IntN(3))
		switch p.IntN(14) {
		case 0, 1, 2, 3:
			p.check(key, dt.New(dt.SetAdd).Text(members...), words("SADD", key, members))
		case 4:
			p.check(key, dt.New(dt.SetRemove).Text(members...), words("SREM", key, members))
		case 5:
			p.check(key, dt.New(dt.SetHas).Text(members...), words("SMISMEMBER", key, members))
			p.check(key, dt.New(dt.SetLen), words("SCARD", key))
		case 6:
			count := p.IntN(30) - 10
			p.check(key, dt.New(dt.SetSample).Int(count), words("SRANDMEMBER", key, count), p.sampled(1, count, "SMEMBERS", key))
		case 7:
			count := p.IntN(4)
			popped := p.check(key, dt.New(dt.SetPop).Int(count), words("SRANDMEMBER", key, count), p.sampled(1, count, "SMEMBERS", key))
			if popped, _ := popped.([]any); len(popped) > 0 {
				p.redis.do(p.t, words("SREM", key, popped)...)
			}
		case 8:
			p.check([]string{key, keys[0]}, dt.New(dt.SetMove).Text(members[0]), words("SMOVE", key, keys[0], members[0]))
		case 9, 10:
			p.check(keys, dt.New(dt.SetCombine).Int(int(how)), words("S"+combinations[how], keys), unordered(1))
		case 11:
			key = pick(p, "c", "c", "b", key)
			p.check(append([]string{key}, keys...), dt.New(dt.SetStore).Int(int(how)), words("S"+combinations[how]+"STORE", key, keys))
			p.setPlain("plain", "some text")
		case 12:
			limit := pick(p, -1, 1, 5)
			p.check(keys, dt.New(dt.SetIntersectCount).Int(limit), words("SINTERCARD", len(keys), keys, "LIMIT", max(limit, 0)))
		case 13:
			p.scanned(key, dt.SetScan, words("SMEMBERS", key), unordered(1))
		}
	})
}
