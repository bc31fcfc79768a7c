package oracle_test

import (
	"fmt"
	"math"
	"slices"
	"testing"

	dt "github.com/shoalcache/shoal/internal/datatype"
)

func (p *pair) score() float64 {
	if p.IntN(30) == 0 {
		return pick(p, math.Inf(1), math.Inf(-1), math.Copysign(0, -1), 1e300)
	}
	return pick(p, float64(p.IntN(9)-4), p.NormFloat64()*3)
}

func (p *pair) addFlags() (flags dt.AddFlags, options []any) {
	flags = pick(p, 0, 0, 0, dt.OnlyNew, dt.OnlyExisting, dt.OnlyHigher, dt.OnlyLower, dt.OnlyExisting|dt.OnlyHigher) | pick(p, 0, dt.CountChanged)
	for i, name := range []string{"NX", "XX", "GT", "LT", "CH"} {
		options = words(options, when(flags>>i&1 != 0, name))
	}
	return flags, options
}

// selection appends a random one, and returns Redis's name for its sort and its ends.
func (p *pair) selection(b dt.Builder, lex bool) (_ dt.Builder, by string, low, high any) {
	switch {
	case p.IntN(3) == 0:
		start, stop := p.index(), p.index()
		return b.ByRank(start, stop), "RANK", start, stop
	case lex:
		a, z, from, to := p.element(), p.element(), dt.Edge(p.IntN(4)), dt.Edge(p.IntN(4))
		text := func(member string, edge dt.Edge) string { return []string{"[" + member, "(" + member, "-", "+"}[edge] }
		return b.ByLex(a, from, z, to), "LEX", text(a, from), text(z, to)
	}
	a, z, from, to := p.score(), p.score(), p.coin(), p.coin()
	return b.ByScore(a, from, z, to), "SCORE", fmt.Sprint(either(from, "(", ""), a), fmt.Sprint(either(to, "(", ""), z)
}

// rangeOf appends the arguments of a range, and returns those of ZRANGE.
func (p *pair) rangeOf(b dt.Builder, lex bool) (_ dt.Builder, args []any, byLex bool) {
	descending := p.coin()
	b, by, low, high := p.selection(b.Bool(descending), lex)
	if by == "RANK" {
		return b.Int(0).Int(-1), words(low, high, when(descending, "REV")), false
	}
	offset, limit := pick(p, 0, 0, 0, 1, 7, -1), pick(p, -1, -1, 0, 1, 10)
	return b.Int(offset).Int(limit), words(either(descending, words(high, low, "REV"), words(low, high)), "BY"+by, "LIMIT", offset, limit), by == "LEX"
}

func (p *pair) checkSelections(key string, lex bool) {
	switch p.IntN(12) {
	case 0:
		b, by, low, high := p.selection(dt.New(dt.SortedCut), lex)
		p.check(key, b, words("ZREMRANGEBY"+by, key, low, high))
	case 1:
		b, args, _ := p.rangeOf(dt.New(dt.SortedRangeStore), lex)
		p.check([]string{"c", key}, b, words("ZRANGESTORE", "c", key, args))
	case 2, 3, 4:
		if b, by, low, high := p.selection(dt.New(dt.SortedCount), lex); by != "RANK" {
			p.check(key, b, words(either(lex, "ZLEXCOUNT", "ZCOUNT"), key, low, high))
		}
	default:
		b, args, byLex := p.rangeOf(dt.New(dt.SortedRange), lex)
		p.check(key, b, words("ZRANGE", key, args, when(!byLex, "WITHSCORES")), func(ours, theirs any) (any, any) {
			if byLex {
				ours = slices.DeleteFunc(ours.([]any), func(v any) bool { _, score := v.(float64); return score })
			}
			return ours, theirs
		})
	}
}

func (p *pair) checkCombinations() {
	keys, how, aggregate := some(p, 3, func() string { return pick(p, p.key(), p.key(), "set") }), dt.Combination(p.IntN(3)), p.IntN(3)
	members, store := p.elements(), p.IntN(3) == 0
	p.check("set", dt.New(dt.SetAdd).Text(members...), words("SADD", "set", members))
	p.check(keys, dt.New(dt.SortedIntersectCount).Int(9), words("ZINTERCARD", len(keys), keys, "LIMIT", 9))

	b := dt.New(either(store, dt.SortedStore, dt.SortedCombine)).Int(int(how)).Int(aggregate)
	args := words(len(keys), keys, when(how != dt.Difference, "AGGREGATE", []string{"SUM", "MIN", "MAX"}[aggregate]))
	if how != dt.Difference && p.coin() {
		args = append(args, "WEIGHTS")
		for range keys {
			weight := pick(p, 1, 2, -1, 0.5)
			b, args = b.Float(weight), append(args, weight)
		}
	}
	if store {
		p.check(append([]string{"c"}, keys...), b, words("Z"+combinations[how]+"STORE", "c", args))
	} else {
		p.check(keys, b, words("Z"+combinations[how], args, "WITHSCORES"))
	}
}

func TestSortedSets(t *testing.T) {
	compare(t, 2500, func(p *pair) {
		key, member, members, descending := p.key(), p.element(), p.elements(), p.coin()
		flags, options := p.addFlags()
		switch p.IntN(19) {
		case 0, 1, 2, 3, 4:
			b := dt.New(dt.SortedAdd).Int(int(flags))
			for _, member := range members {
				score := either(key != "plain" && p.IntN(200) == 0, math.NaN(), p.score())
				b, options = b.Float(score).Text(member), append(options, score, member)
			}
			p.check(key, b, words("ZADD", key, options))
		case 5, 6:
			delta := p.score()
			p.check(key, dt.New(dt.SortedIncr).Int(int(flags)).Float(delta).Text(member), words("ZADD", key, options, "INCR", delta, member))
		case 7:
			p.check(key, dt.New(dt.SortedRemove).Text(members...), words("ZREM", key, members))
		case 8:
			p.check(key, dt.New(dt.SortedScore).Text(members...), words("ZMSCORE", key, members))
			p.check(key, dt.New(dt.SortedLen), words("ZCARD", key))
		case 9:
			p.check(key, dt.New(dt.SortedRank).Bool(descending).Text(member), words(either(descending, "ZREVRANK", "ZRANK"), key, member))
		case 10, 11, 12, 13:
			p.checkSelections(key, false)
		case 14:
			keys, count := p.keys(), 1+p.IntN(4)
			p.check(keys, dt.New(dt.SortedPop).Bool(descending).Int(count), words("ZMPOP", len(keys), keys, either(descending, "MAX", "MIN"), "COUNT", count),
				named(keys), func(ours, theirs any) (any, any) {
					if reply, found := theirs.([]any); found {
						reply[1] = words(reply[1].([]any)...)
					}
					return ours, theirs
				})
		case 15:
			count := p.IntN(30) - 10
			p.check(key, dt.New(dt.SortedSample).Int(count), words("ZRANDMEMBER", key, count, "WITHSCORES"), p.sampled(2, count, "ZRANGE", key, 0, -1, "WITHSCORES"))
		case 16:
			p.checkCombinations()
		case 17:
			p.scanned(key, dt.SortedScan, words("ZRANGE", key, 0, -1, "WITHSCORES"), unordered(2))
		case 18:
			p.scanned(key, dt.SortedScanByScore, words("ZRANGE", key, 0, -1, "WITHSCORES"))
		}
	})
}

// Redis defines ranges by member only where all scores are equal.
func TestSortedSetsByMember(t *testing.T) {
	compare(t, 1000, func(p *pair) {
		key, member := p.key(), p.element()
		p.check(key, dt.New(dt.SortedAdd).Int(0).Float(7).Text(member), words("ZADD", key, 7, member))
		p.checkSelections(key, true)
	})
}

// place is mostly in one of a few regions, of which one is on the date line and one far north.
func (p *pair) place() (longitude, latitude float64) {
	centre, spread := pick(p, [2]float64{13, 38}, [2]float64{180, -17}, [2]float64{0, 0}, [2]float64{-100, 75}), pick(p, 0.01, 1, 8)
	return math.Remainder(centre[0]+(2*p.Float64()-1)*spread, 360), centre[1] + (2*p.Float64()-1)*spread
}

func (p *pair) checkSearch(key string) {
	store := p.IntN(6) == 0
	var args []any
	b := dt.New(either(store, dt.GeoStore, dt.GeoSearch))
	if longitude, latitude := p.place(); p.coin() {
		b, args = b.Nil().Float(longitude).Float(latitude), words("FROMLONLAT", longitude, latitude)
	} else {
		member := p.element()
		b, args = b.Text(member), words("FROMMEMBER", member)
	}
	if width, height := math.Pow(10, 2+p.Float64()*3.8), math.Pow(10, 2+p.Float64()*3.8); p.coin() {
		b, args = b.Float(width), words(args, "BYRADIUS", width, "m")
	} else {
		b, args = b.Nil().Float(width).Float(height), words(args, "BYBOX", width, height, "m")
	}
	order, limit := pick(p, 1, -1, 0), pick(p, -1, -1, 1, 5)
	b, args = b.Int(order).Int(limit).Bool(false), words(args, when(order > 0, "ASC"), when(order < 0, "DESC"), when(limit > 0, "COUNT", limit))
	if store {
		distances := p.coin()
		p.check([]string{"found", key}, either(distances, slices.Clone(b).Float(1), b.Nil()), words("GEOSEARCHSTORE", "found", key, args, when(distances, "STOREDIST")))
		p.scanned("found", dt.SortedScanByScore, words("ZRANGE", "found", 0, -1, "WITHSCORES"))
		return
	}
	views := []view{each(func(ours, theirs any) (any, any) { return ours, words(theirs.([]any)...) })}
	if order == 0 && limit < 0 {
		views = append(views, unordered(1))
	}
	p.check(key, b, words("GEOSEARCH", key, args, "WITHDIST", "WITHHASH", "WITHCOORD"), views...)
}

func TestGeoSets(t *testing.T) {
	compare(t, 1500, func(p *pair) {
		key, members := p.key(), p.elements()
		p.slack = 1e-4 // Redis gives distances to four places
		switch p.IntN(8) {
		case 0, 1:
			flags := pick(p, 0, 0, dt.OnlyNew, dt.CountChanged)
			b, args := dt.New(dt.GeoAdd).Int(int(flags)), words(when(flags == dt.OnlyNew, "NX"), when(flags == dt.CountChanged, "CH"))
			for _, member := range members {
				longitude, latitude := p.place()
				if key != "plain" && p.IntN(200) == 0 {
					latitude = 85.1
				}
				b, args = b.Float(longitude).Float(latitude).Text(member), append(args, longitude, latitude, member)
			}
			p.check(key, b, words("GEOADD", key, args))
		case 2:
			other := p.element()
			p.check(key, dt.New(dt.GeoDistance).Text(members[0], other), words("GEODIST", key, members[0], other))
		case 3:
			p.slack = 1e-16
			p.check(key, dt.New(dt.GeoPosition).Text(members...), words("GEOPOS", key, members))
			p.check(key, dt.New(dt.GeoHash).Text(members...), words("GEOHASH", key, members))
			p.check(key, dt.New(dt.SortedScore).Text(members...), words("ZMSCORE", key, members))
		default:
			p.checkSearch(key)
		}
	})
}
