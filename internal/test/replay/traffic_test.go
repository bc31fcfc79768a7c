package replay_test

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/loading"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
)

// tags returns a hash tag for each of the ranges that the simulation has.
func tags() (found [ranges]string) {
	for i := 0; slices.Contains(found[:], ""); i++ {
		if tag := fmt.Sprintf("{%d}", i); slot.RangeOf(tag) < ranges {
			found[slot.RangeOf(tag)] = tag
		}
	}
	return found
}

// keys is everything that callers touch in one range.
type keys struct {
	id        slot.Range
	tag       string
	registers []*register
	counter   counter
	pair      []string // which a function keeps equal
	token     uint64   // of the last call that wrote the pair
	untouched string   // written once, before any fault
	lost      bool     // and since lost, as the promises allowed

	invalidations int  // of the loaded key, counted as they begin and as they end
	loading       bool // and a loader holds its lease,
	loadingSince  int  // won after so many
}

func newKeys(id int, tag string) *keys {
	k := &keys{id: slot.Range(id), tag: tag, pair: []string{tag + "left", tag + "right"}, untouched: tag + "untouched"}
	k.counter = counter{key: tag + "counter", sums: map[int64]bool{}}
	k.registers = []*register{{key: tag + "hot"}, {key: tag + "cold"}, {key: tag + "evicted", mayMiss: true}, {key: tag + "loaded", mayMiss: true, loaded: true}}
	for _, r := range k.registers {
		r.rebase("")
	}
	return k
}

// traffic starts the callers, and returns the function that stops them.
func (w *world) traffic() (stop func()) {
	running, stopped := 0, false
	caller := func(act func(p *process)) {
		running++
		w.outside.Go(func() {
			for ; !stopped && !w.outside.stopped; w.outside.sleep(w.upTo(w.pace)) {
				if p := w.anyServing(); p != nil {
					act(p)
				}
			}
			running--
		})
	}
	for _, k := range w.keys {
		caller(func(p *process) { w.writeRegister(p, k) })
	}
	for range 3 {
		caller(func(p *process) {
			k := w.keys[w.rand.IntN(ranges)]
			r := k.registers[w.rand.IntN(len(k.registers)+2)%len(k.registers)]
			for i := 0; i < 3 && p.serving; i++ {
				w.readRegister(p, k, r)
			}
		})
	}
	caller(func(p *process) { w.oddJob(p, w.keys[w.rand.IntN(ranges)]) })
	return func() {
		for stopped = true; running > 0 && !w.outside.stopped; {
			w.outside.sleep(tick / 4)
		}
	}
}

func (w *world) mustSucceed(p *process, what, key string, ok bool) {
	if !ok && w.calm && !p.node.Stopped() { // a call may outlast its own node
		w.fail("%s could not %s %s, though nothing had failed", p, what, key)
	}
}

func (w *world) writeRegister(p *process, k *keys) {
	r := k.registers[w.rand.IntN(len(k.registers))]
	if r == k.registers[1] && !w.oneIn(8) { // so that it is often written on only one side of a partition
		r = k.registers[0]
	}
	r.next++
	wr := &write{n: r.next, deletes: r.loaded || w.oneIn(6), waited: w.oneIn(4), via: p, began: w.now, status: proto.Unconfirmed}
	r.writes = append(r.writes, wr)
	m := proto.Mutation{Kind: proto.Put, Key: r.key, Value: strconv.Itoa(wr.n)}
	if wr.deletes {
		m.Kind, m.Value = proto.Remove, ""
	}
	if wr.waited {
		m.Replicas = 1
	}
	if r.loaded {
		k.invalidations++
		defer func() { k.invalidations++ }()
	}
	var st proto.Status
	if !p.do(func() {
		if wr.deletes && w.oneIn(4) {
			st = p.deleteByPrefix(r.key)
		} else {
			st = p.write(p.values, &m).Status
		}
	}) {
		return
	}
	w.debug("%s wrote %s: %d, deletes %t, status %d", p, r.key, wr.n, wr.deletes, st)
	if wr.status = st; st == proto.OK {
		wr.ackedSeq, wr.ackedAt = w.event(), w.now
	}
	w.mustSucceed(p, "write", r.key, st == proto.OK)
}

func (w *world) readRegister(p *process, k *keys, r *register) {
	var value string
	var ok bool
	p.do(func() {
		seq := w.event()
		if value, ok = p.get(p.values, r.key); p.stopped {
			return
		}
		if w.mustSucceed(p, "read", r.key, ok); ok {
			w.checkRead(r, p, value, seq, false)
		}
		if ok && value == "" && r.loaded {
			w.load(p, k, r)
		}
	})
}

// load fills a key from the source, whose value is the number of the last write.
func (w *world) load(p *process, k *keys, r *register) {
	token, since := w.rand.Uint64()|1, k.invalidations
	acquire := loading.Wanted{r.key: 0}.Acquire(token)[0]
	var g loading.Grant
	if g.Add(&acquire, p.write(p.values, &acquire)); len(g.Abandon) > 0 {
		p.write(p.values, &g.Abandon[0])
	}
	if len(g.Won) == 0 {
		return
	}
	if undisturbed := since == k.invalidations && since%2 == 0; w.calm && undisturbed && k.loading && k.loadingSince == since {
		w.fail("%s won the lease on %s, which another loader holds", p, r.key)
	}
	k.loading, k.loadingSince = true, since
	w.seen.loads++
	flight := loading.NewFlight(token, g.Won)
	flight.Results = map[string]loading.Result{r.key: {Found: true, Write: proto.Mutation{Value: strconv.Itoa(r.next)}}}
	p.sleep(w.upTo(4 * w.pace))
	k.loading = false
	p.write(p.values, &flight.Land(0, false)[0])
}

func (w *world) oddJob(p *process, k *keys) {
	switch w.rand.IntN(8) {
	case 0, 1, 2:
		m := proto.Mutation{Kind: proto.Add, Key: k.counter.key, Number: 1, KeepTTL: true, Replicas: w.rand.IntN(2)}
		res := proto.Result{Status: proto.Unconfirmed}
		p.do(func() {
			if got := p.write(p.values, &m); !p.stopped {
				res = got
			}
		})
		w.checkAdd(&k.counter, res, m.Replicas > 0)
		w.mustSucceed(p, "increment", m.Key, res.Status == proto.OK)
	case 3, 4:
		if i := slices.IndexFunc(w.processes, func(p *process) bool { return p.serving && p.node.Owns(k.id) }); i >= 0 {
			w.processes[i].do(func() { w.bumpPair(w.processes[i], k) })
		}
	case 5, 6:
		p.do(func() {
			if en := p.values.Store.Get(store.Data(k.id), k.registers[2].key); en != nil {
				p.node.Evict(p.values, store.Data(k.id), en)
			}
		})
	default:
		if p.disk != nil && w.oneIn(4) {
			p.do(p.disk.snapshot)
		}
	}
}

func (w *world) bumpPair(p *process, k *keys) {
	var token uint64
	if p.call(k.pair, func(tx *shard.Tx) {
		left, _ := tx.Get(p.values, k.pair[0])
		right, _ := tx.Get(p.values, k.pair[1])
		if left.Value != right.Value {
			w.fail("a function on %s saw %q beside %q", p, left.Value, right.Value)
		}
		token = tx.Token()
		for _, key := range k.pair {
			w.must(tx.Write(p.values, &proto.Mutation{Key: key, Value: strconv.FormatUint(token, 10)}))
		}
	}) == proto.OK && !p.stopped {
		if token <= k.token && !w.merges && !w.chaos {
			w.fail("%s gave token %d after %d", p, token, k.token)
		}
		k.token = token
	}
}

// audit reads every key on every process of a settled cluster, and starts the
// books afresh from what they hold.
func (w *world) audit() {
	for _, k := range w.keys {
		for _, r := range k.registers {
			value, p := w.agreed(k, r.key)
			w.checkRead(r, p, value, w.event(), true)
			r.rebase(cmp.Or(value, w.anyCopy(k, r.key)))
		}
		var sum int64
		if value, _ := w.agreed(k, k.counter.key); value != "" {
			w.must(codec.Unmarshal([]byte(value), &sum))
		}
		w.checkCounter(&k.counter, sum)
		left, _ := w.agreed(k, k.pair[0])
		if right, _ := w.agreed(k, k.pair[1]); left != right {
			w.fail("%s is %q, and its twin %q", k.pair[0], left, right)
		}
		if k.loading = false; !w.lossless() {
			k.token = 0
		}
		if value, _ := w.agreed(k, k.untouched); value == "" && !k.lost && !w.chaos {
			w.fail("%s is lost, though nobody wrote it", k.untouched)
		} else {
			k.lost = value == ""
		}
	}
}

// anyCopy returns what some copy holds of a key.
func (w *world) anyCopy(k *keys, key string) (value string) {
	for _, p := range w.live() {
		value = cmp.Or(value, p.held(k, key))
	}
	return value
}

func (p *process) held(k *keys, key string) string {
	if en := p.values.Store.Get(store.Data(k.id), key); en != nil {
		return en.Value()
	}
	return ""
}

// agreed returns what a key holds, which must be the same through every process
// and in every copy.
func (w *world) agreed(k *keys, key string) (value string, via *process) {
	for i, p := range w.live() {
		var got string
		var ok bool
		if p.do(func() { got, ok = p.get(p.values, key) }); !ok || i > 0 && got != value {
			w.fail("once settled, %s read %s as %q (%t), and %s as %q", p, key, got, ok, via, value)
		}
		value, via = got, p
	}
	holders := 0
	for _, p := range w.live() {
		if p.node.Range(k.id).Role() == ownership.None {
			continue
		}
		held := p.held(k, key)
		// A replica's eviction may have yet to reach the log, but no copy holds what its owner has evicted.
		if holders++; held != value && (key != k.registers[2].key || held != "") {
			w.fail("once settled, %s holds %s as %q, and its owner as %q", p, key, held, value)
		}
	}
	if due := min(w.copies, len(w.live())); holders != due {
		w.fail("once settled, range %d has %d copies, not %d", k.id, holders, due)
	}
	return value, via
}

// fillUp writes to the cache that cannot evict until it is full on some nodes, and
// returns the keys that it then holds.
func (w *world) fillUp() (stored []string) {
	const writers = 3
	w.outside.Each(writers, writers, func(writer int) {
		for i := range 16 {
			key, p := fmt.Sprintf("%s%d.%d", w.keys[w.rand.IntN(ranges)].tag, writer, i), w.anyServing()
			p.do(func() {
				switch st := p.write(p.pinned, &proto.Mutation{Key: key, Value: "v", Replicas: 1}).Status; {
				case st == proto.Full:
					w.seen.refusals++
				case st == proto.OK && w.oneIn(3):
					w.mustSucceed(p, "delete", key, p.write(p.pinned, &proto.Mutation{Kind: proto.Remove, Key: key}).Status == proto.OK)
				default:
					w.mustSucceed(p, "store", key, st == proto.OK)
					stored = append(stored, key)
				}
			})
			w.outside.sleep(w.upTo(20 * time.Millisecond))
		}
	})
	return stored
}
