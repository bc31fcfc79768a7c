// Package datatype is Redis's data types, as pure functions over a tree.
//
// A caller builds a request with [New], the key's owner runs it with [Apply], and
// the caller takes the reply apart with [Read]. Each [Op] gives its keys, its
// arguments and its reply. Each kind's file starts with its layout in the tree,
// which is part of the wire and disk formats.
package datatype

import (
	"math/rand/v2"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

const (
	// MaxKeys is the most keys that one request may name.
	MaxKeys = 4096
	// MaxName is the length of the longest name of a stream's group or consumer.
	MaxName = 1<<16 - 1
)

// call is one request as it runs.
type call struct {
	args  Reader
	out   writer
	keys  []kind.Key
	env   kind.Env
	flags byte
	empty bool // there was nothing to take, so a request that waits should

	first edit // most calls change one key, and need no more memory for it
	edits []*edit
	slots [2]*edit
}

// edit is a key that is being changed.
type edit struct {
	tree.Editor
	index    int
	kind     kind.Kind
	replaced bool
	besides  bool
	carried  int // how much of the patch only converts what the key held
}

// Apply is the [kind.Func] of all the operations.
func Apply(r kind.Request, keys []kind.Key, env kind.Env) (outcome kind.Outcome) {
	defer func() {
		if cause := recover(); cause != nil {
			err, ok := cause.(Error)
			if !ok {
				err = ErrDamaged // a tree that is not laid out as its kind says
			}
			outcome = kind.Outcome{Reply: string([]byte{byte(TagError), byte(err)})}
		}
	}()
	require(len(r) <= kind.MaxRequest && len(keys) <= MaxKeys, ErrRequestTooLarge)
	require(len(r) >= 2, ErrMalformed)
	op := &operations[r[1]]
	require(op.run != nil, ErrUnknownOp)
	require(op.writes == r.Writes() && (len(keys) == op.keys || op.more && len(keys) > op.keys), ErrMalformed)

	c := newCall(env.Scratch)
	c.args, c.keys, c.env, c.flags = Reader{rest: string(r[2:])}, keys, env, r[0]
	op.run(c)
	require(c.args.err == 0 && !c.args.More(), ErrMalformed)
	if c.empty && r.Waits() {
		return kind.Outcome{Reply: c.reply(), Wait: true}
	}
	c.checkSize()
	for _, e := range c.edits {
		e.commit(&keys[e.index])
	}
	return kind.Outcome{Reply: c.reply()}
}

// workspace is a call that is used again, with room to build most replies.
type workspace struct {
	call
	room [1024]byte
}

func newCall(s *kind.Scratch) (c *call) {
	if s == nil {
		c = new(call)
	} else {
		w, ok := s.Func.(*workspace)
		if !ok {
			w = new(workspace)
			s.Func = w
		}
		w.call = call{out: writer{b: w.room[:0]}}
		c = &w.call
	}
	c.edits = c.slots[:0]
	return c
}

func (c *call) reply() string {
	if c.env.Scratch != nil && cap(c.out.b) == len(workspace{}.room) {
		return string(c.out.b)
	}
	return view(c.out.b)
}

func (c *call) checkSize() {
	size := len(c.out.b)
	for _, e := range c.edits {
		size += e.Logged()
		require(size <= kind.MaxWrite && uint(e.View().Len()) <= tree.MaxLen, ErrWriteTooLarge)
	}
}

func (e *edit) commit(key *kind.Key) {
	if e.View().Len() == 0 {
		e.kind = kind.Missing
	}
	if e.Logged() > e.carried && (e.kind != kind.Missing || key.Kind != kind.Missing) {
		key.Root, key.Patch = e.Commit()
		key.Kind, key.Value, key.Replaced, key.Besides = e.kind, "", e.replaced, e.besides
	}
}

// read returns key i as it was before the call. It must be missing, or of kind k.
func (c *call) read(i int, k kind.Kind) tree.Root {
	if key := &c.keys[i]; key.Kind == k || key.Kind == kind.Missing {
		return key.Root
	}
	var e tree.Editor
	c.convert(i, k, &e)
	return e.View()
}

// displaced reports whether key i has come to hold another kind than k while the request
// waited. As in Redis, that is no reason to stop waiting.
func (c *call) displaced(i int, k kind.Kind) bool { return c.env.Woken && c.keys[i].Kind != k }

// edit opens key i for change. It must be missing, or of kind k.
func (c *call) edit(i int, k kind.Kind) *edit {
	for _, e := range c.edits {
		if c.keys[e.index].Name == c.keys[i].Name {
			return e
		}
	}
	e := c.open(i, k)
	switch c.keys[i].Kind {
	case k:
	case kind.Missing:
		e.Reset()
	default:
		c.convert(i, k, &e.Editor)
		e.carried = e.Logged()
	}
	return e
}

// overwrite empties the first key, whatever it holds, to take a result of kind k.
func (c *call) overwrite(k kind.Kind) *edit {
	e := c.open(0, k)
	e.Reset()
	e.replaced = true
	return e
}

func (c *call) open(i int, k kind.Kind) *edit {
	e := &c.first
	if len(c.edits) > 0 {
		e = new(edit)
	}
	e.Editor, e.index, e.kind = c.keys[i].Root.Edit(), i, k
	c.edits = append(c.edits, e)
	return e
}

// convert makes a bitmap or a HyperLogLog of what Redis would call a string.
func (c *call) convert(i int, to kind.Kind, e *tree.Editor) {
	require(c.flags&kind.FlagStrings != 0 && (to == kind.Bitmap || to == kind.HyperLogLog), ErrWrongType)
	key := &c.keys[i]
	bytes := key.Value
	switch key.Kind {
	case kind.Plain:
	case kind.HyperLogLog:
		bytes = registersOf(key.Root).marshal()
	case kind.Bitmap:
		bytes = bitmap{Root: key.Root}.bytes(0, min(bitmap{Root: key.Root}.len(), maxSketchBytes+1))
	default:
		panic(ErrWrongType)
	}
	e.Reset()
	if to == kind.Bitmap {
		writeBytes(e, 0, bytes)
	} else {
		unmarshalRegisters(bytes).store(e)
	}
}

// element takes an argument that may be stored.
func (c *call) element() string {
	s := c.args.Text()
	require(len(s) <= kind.MaxElement, ErrElementTooLarge)
	return s
}

// choice takes an argument that is one of n constants.
func (c *call) choice(n int) int {
	v := c.args.Int()
	require(v >= 0 && v < n, ErrMalformed)
	return v
}

// limit takes a count, of which a negative one means no limit.
func (c *call) limit() int {
	if n := c.args.Int(); n >= 0 {
		return n
	}
	return tree.MaxLen
}

// span takes Redis's start and stop, both included and negative from the end, and
// returns the indexes from and up to which they reach among n.
func (c *call) span(n int) (from, to int) {
	from, to = c.args.Int(), c.args.Int()
	if from < 0 {
		from += n
	}
	if to < 0 {
		to += n
	}
	from = min(max(from, 0), n)
	return from, max(min(to+1, n), from)
}

// sample takes a count, and yields that many random indexes below n: distinct ones,
// and so at most n, unless the count is negative.
func (c *call) sample(n int, yield func(index int)) {
	random, count := rand.New(rand.NewPCG(c.env.Seed, 0)), c.args.Int()
	if count < 0 && n > 0 {
		require(-count <= kind.MaxReply/8, ErrReplyTooLarge)
		for range -count {
			yield(random.IntN(n))
		}
	}
	// A shuffle that stops early, and remembers only the places that it has swapped.
	swapped := map[int]int{}
	for i := range min(count, n) {
		if count >= n {
			yield(i)
			continue
		}
		j := i + random.IntN(n-i)
		yield(j + swapped[j])
		swapped[j] = i + swapped[i] - j
	}
}

// pageBytes is where a scan's page ends, if its count has not ended it.
const pageBytes = 256 << 10

// page takes a count, and writes an array of what each makes of up to that many of
// r's items from up to to. It returns the index at which it stopped.
func (c *call) page(r tree.Root, from, to int, each func(tree.Item)) int {
	return c.pageOf(r, from, min(to, from+max(c.args.Int(), 1)), pageBytes, each)
}

// pageOf is page with no count, which ends after about so many bytes.
func (c *call) pageOf(r tree.Root, from, to, bytes int, each func(tree.Item)) int {
	c.out.array(func() {
		size := 0
		for it := range r.Ascend(from, to) {
			if size += len(it.Key) + len(it.Value); size > bytes && c.out.values > 0 {
				break
			}
			each(it)
			from++
		}
	})
	return from
}

// scan is a scan of the keys that start with prefix, which end at the index end.
// Its cursor is a key without that prefix, so it holds whatever changes meanwhile.
func (c *call) scan(r tree.Root, prefix string, end int, each func(tree.Item)) {
	from, _ := r.Rank(prefix + c.args.Text())
	c.out.array(func() {
		next := c.page(r, from, end, each)
		if next >= end {
			c.out.nil()
			return
		}
		last, key, n := r.At(next-1).Key, r.At(next).Key, len(prefix)
		for n < len(last) && last[n] == key[n] {
			n++
		}
		c.out.text(key[len(prefix) : n+1])
	})
}

// appender adds items at the end of a tree, many at a time.
type appender struct {
	c     *call
	e     *edit
	items []tree.Item
	bytes int
}

func (a *appender) add(key, value string) {
	a.items, a.bytes = append(a.items, tree.Item{Key: key, Value: value}), a.bytes+len(key)+len(value)
	if len(a.items) == 512 || a.bytes > pageBytes {
		a.flush()
	}
}

func (a *appender) flush() {
	a.e.Insert(a.e.View().Len(), a.items...)
	a.items, a.bytes = a.items[:0], 0
	a.c.checkSize()
}
