// Package archive is the form in which entries leave a cluster and enter one: a
// [Record] that refers to no node's clock or memory, a [Block] of them, and the backup
// file, which is a run of blocks. docs/disk-format.md specifies the bytes.
package archive

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"
	"unsafe"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/tree"
)

const (
	// BlockSize is where a block, and a chunk of a collection, is cut.
	BlockSize = 1 << 20
	// maxChunk leaves room for the largest item that a request can store.
	maxChunk = kind.MaxRequest + BlockSize
	// MaxBlock is the size of the largest block: a full one, and then the largest record.
	MaxBlock = 48 << 20
)

// Record is a cache's settings, a key with its value, or a chunk of a collection.
//
// A collection's chunks follow one another, numbered from zero, and each repeats its
// tags and deadline. It counts only once the chunk without More has come. Any record
// with Part zero voids an unfinished collection, which may then start again.
type Record struct {
	Cache string
	// Settings, unless nil, is all that the record holds. It creates the cache in a
	// cluster that has none of that name, and changes nothing in one that has.
	Settings *proto.Settings

	Key string
	// Kind is Missing in a record that removes its key.
	Kind kind.Kind
	// Value is a plain value as its cache stores it, or a run of items: see [AppendItem].
	Value string
	Part  uint32
	More  bool

	Tags     store.Tags
	Deadline int64 // in Unix milliseconds, or zero for none
	// Grace and LoadTime are as in [store.Attrs].
	Grace, LoadTime time.Duration
}

// Portable reports whether a cache may be backed up and loaded. Locks, limits and scripts may not.
func Portable(cache string) bool {
	return !strings.HasPrefix(cache, proto.Reserved) || cache == proto.RedisFunctions
}

// EndsKey reports whether the record is the last, or the only one, of a key.
func (r *Record) EndsKey() bool { return r.Settings == nil && !r.More }

// Check returns an error if no cluster could load the record.
func (r *Record) Check() error {
	if r.Cache == "" || len(r.Cache) > proto.MaxName {
		return fmt.Errorf("a cache's name has %d bytes, and must have 1 to %d", len(r.Cache), proto.MaxName)
	}
	if s := r.Settings; s != nil {
		if _, err := s.Policy.MarshalText(); err != nil || s.Name != r.Cache || s.MaxBytes <= 0 || s.MaxEntries < 0 {
			return fmt.Errorf("the settings of cache %q are not valid", r.Cache)
		}
		return nil
	}
	collection := r.Kind > kind.Plain
	count, longest, sorted := r.Tags.Measure()
	switch {
	case r.Kind > kind.HyperLogLog:
		return fmt.Errorf("key %.100q is of an unknown kind, %d", r.Key, r.Kind)
	case len(r.Value) > maxChunk, !collection && len(r.Value) > proto.MaxValue:
		return fmt.Errorf("%w (key %.100q has a value of %d bytes)", proto.ErrTooLarge, r.Key, len(r.Value))
	case !sorted, r.Grace < 0, r.LoadTime < 0, !collection && (r.More || r.Part > 0), collection && !eachItem(r.Value, func(tree.Item) bool { return true }):
		return fmt.Errorf("the record of key %.100q is malformed", r.Key)
	}
	if err := proto.CheckKey(r.Key); err != nil {
		return err
	}
	return proto.CheckTags(count, longest)
}

// AppendItem adds an item to a chunk. The head of each kind's file in package datatype
// describes its items. A list's must come in order. The others' may come in any, and
// load fastest in that of their keys, which is how a cluster gives them.
func AppendItem(chunk []byte, it tree.Item) []byte {
	return appendText(appendText(chunk, it.Key), it.Value)
}

// Items yields the items of a collection's chunk.
func (r *Record) Items(yield func(tree.Item) bool) { eachItem(r.Value, yield) }

func eachItem(chunk string, yield func(tree.Item) bool) (ok bool) {
	for in := (fields{rest: chunk}); in.rest != ""; {
		if it := (tree.Item{Key: in.text(), Value: in.text()}); in.bad || !yield(it) {
			return !in.bad
		}
	}
	return true
}

// Extend adds the chunk's items to the collection so far, which is empty before the
// first. The result shares no memory with the record.
func (r *Record) Extend(root tree.Root) (tree.Root, tree.Patch) {
	ed := root.Edit()
	if r.Part == 0 {
		ed.Reset()
	}
	var last string
	if n := ed.View().Len(); n > 0 {
		last = ed.View().At(n - 1).Key
	}
	tail := make([]tree.Item, 0, min(len(r.Value)/2, 256))
	flush := func() {
		if len(tail) > 0 {
			ed.Insert(ed.View().Len(), tail...)
			tail = tail[:0]
		}
	}
	for it := range r.Items {
		inOrder := r.Kind == kind.List || it.Key > last
		if !inOrder || len(tail) == cap(tail) {
			flush()
		}
		if inOrder {
			tail, last = append(tail, it), it.Key
		} else {
			ed.Put(it.Key, it.Value)
		}
	}
	flush()
	return ed.Commit()
}

// Chunks cuts a collection's items into records like r, and passes each to emit, which
// must not keep it.
func (r Record) Chunks(items iter.Seq[tree.Item], emit func(*Record) error) error {
	var chunk []byte
	r.Part, r.More = 0, true
	for it := range items {
		if len(chunk) > 0 && len(chunk)+len(it.Key)+len(it.Value) > BlockSize {
			r.Value = proto.View(chunk)
			if err := emit(&r); err != nil {
				return err
			}
			chunk, r.Part = chunk[:0], r.Part+1
		}
		chunk = AppendItem(chunk, it)
	}
	r.Value, r.More = proto.View(chunk), false
	return emit(&r)
}

// The first byte of a record is its kind, or isSettings, and the second has these flags.
const (
	hasCache = 1 << iota // or else it is that of the record before, in the same block
	hasDeadline
	hasTimes
	hasTags
	hasPart
	hasMore
	knownFlags = 1<<iota - 1

	isSettings = 0xff
)

// Block is a run of encoded records, which can be read without any other.
type Block struct {
	Bytes []byte
	cache string
}

// Reset empties the block, and keeps its memory unless a huge record has stretched it.
func (b *Block) Reset() {
	if b.Bytes, b.cache = b.Bytes[:0], ""; cap(b.Bytes) > 2*BlockSize {
		b.Bytes = nil
	}
}

// Fits reports whether r belongs in this block, rather than at the start of the next.
func (b *Block) Fits(r *Record) bool {
	return len(b.Bytes) == 0 || len(b.Bytes)+len(r.Key)+len(r.Value)+len(r.Tags) <= BlockSize
}

// Append encodes a record that has passed Check.
func (b *Block) Append(r *Record) {
	first, at := byte(r.Kind), len(b.Bytes)
	if r.Settings != nil {
		first = isSettings
	}
	out := append(b.Bytes, first, 0)
	has := func(set bool, flag byte) bool {
		if set {
			out[at+1] |= flag
		}
		return set
	}
	if has(r.Cache != b.cache, hasCache) {
		out, b.cache = appendText(out, r.Cache), strings.Clone(r.Cache)
	}
	if r.Settings != nil {
		settings, _ := codec.Marshal(*r.Settings) // this type always encodes
		b.Bytes = appendText(out, proto.View(settings))
		return
	}
	out = appendText(out, r.Key)
	if has(r.Deadline != 0, hasDeadline) {
		out = binary.AppendVarint(out, r.Deadline)
	}
	if has(r.Grace != 0 || r.LoadTime != 0, hasTimes) {
		out = binary.AppendVarint(binary.AppendVarint(out, int64(r.Grace)), int64(r.LoadTime))
	}
	if has(r.Tags != "", hasTags) {
		out = appendText(out, string(r.Tags))
	}
	if has(r.Part != 0, hasPart) {
		out = binary.AppendUvarint(out, uint64(r.Part))
	}
	has(r.More, hasMore)
	b.Bytes = appendText(out, r.Value)
}

var errMalformed = errors.New("a record is malformed")

// Decoder reads a block's records. Their strings point into the block.
type Decoder struct {
	in    fields
	cache string
}

// Decode starts on a block.
func Decode(block []byte) Decoder { return Decoder{in: fields{rest: proto.View(block)}} }

// Left returns the number of bytes that have not been read.
func (d *Decoder) Left() int { return len(d.in.rest) }

// Next reads a record into r, and checks it.
func (d *Decoder) Next(r *Record) error {
	in := &d.in
	first, flags := in.byte(), in.byte()
	if flags&hasCache != 0 {
		d.cache = in.text()
	}
	if *r = (Record{Cache: d.cache}); first == isSettings {
		r.Settings = new(proto.Settings)
		in.bad = codec.Unmarshal([]byte(in.text()), r.Settings) != nil || in.bad || flags&^hasCache != 0
	} else {
		r.Kind, r.Key, r.More = kind.Kind(first), in.text(), flags&hasMore != 0
		if flags&hasDeadline != 0 {
			r.Deadline = in.varint()
		}
		if flags&hasTimes != 0 {
			r.Grace, r.LoadTime = time.Duration(in.varint()), time.Duration(in.varint())
		}
		if flags&hasTags != 0 {
			r.Tags = store.Tags(in.text())
		}
		if flags&hasPart != 0 {
			part := in.uvarint()
			r.Part, in.bad = uint32(part), in.bad || part>>32 != 0
		}
		r.Value = in.text()
	}
	if in.bad || flags&^knownFlags != 0 {
		return errMalformed
	}
	return r.Check()
}

// fields reads zeroes once it is bad.
type fields struct {
	rest string
	bad  bool
}

func (f *fields) take(n uint64) (s string) {
	if n > uint64(len(f.rest)) {
		f.rest, f.bad = "", true
		return ""
	}
	s, f.rest = f.rest[:n], f.rest[n:]
	return s
}

func (f *fields) byte() byte {
	if s := f.take(1); s != "" {
		return s[0]
	}
	return 0
}

func (f *fields) uvarint() uint64 {
	v, width := binary.Uvarint(unsafe.Slice(unsafe.StringData(f.rest), len(f.rest)))
	if width <= 0 {
		f.rest, f.bad = "", true
		return 0
	}
	f.rest = f.rest[width:]
	return v
}

func (f *fields) varint() int64 {
	v := f.uvarint()
	return int64(v>>1) ^ -int64(v&1)
}

func (f *fields) text() string { return f.take(f.uvarint()) }

func appendText(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}
