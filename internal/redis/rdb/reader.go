package rdb

import (
	"bufio"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
)

// Entry is a key, or a library of functions.
type Entry struct {
	Library string // its code. If there is any, no other field is set

	DB       int
	Key      string
	Deadline time.Time // zero if there is none. It may have passed
	Value              // Missing if the loss is of all of it
	Loss     Loss
}

// Reader reads a snapshot, one key at a time. It holds no more than that key.
type Reader struct {
	// MaxString is the length of the longest string value that is not a loss.
	MaxString uint64
	// StreamDB is, after the end, the database that a primary's stream starts in.
	StreamDB int

	d       decoder
	version int
	db      int
	err     error
}

// NewReader reads from r, and leaves there whatever follows the snapshot. It leaves
// out the fields of hashes that have expired by now.
func NewReader(r *bufio.Reader, now time.Time) *Reader {
	in := input{source: r, longest: math.MaxUint64}
	return &Reader{MaxString: proto.MaxValue, d: decoder{input: in, now: now.UnixMilli(), largest: math.MaxInt64}}
}

// Offset returns how many bytes have been read.
func (r *Reader) Offset() int64 { return r.d.offset() }

// Next returns the next entry, or io.EOF once the checksum has been found right.
// Bad bytes give a [*FormatError]. Every error is final.
func (r *Reader) Next() (e Entry, _ error) {
	if r.err == nil {
		r.next(&e)
	}
	return e, r.err
}

func (r *Reader) header() {
	const notRDB = "this is not an RDB file; decompress one that is compressed, and load a shoal backup with shoal restore"
	var head [9]byte
	for i := range head {
		head[i] = r.d.byte()
		require(i > 0 || head[0] == 'R' || head[0] == 'V', notRDB)
	}
	digits, found := strings.CutPrefix(string(head[:]), "REDIS")
	if !found {
		digits, found = strings.CutPrefix(digits, "VALKEY")
		r.d.valkey = true
	}
	version, err := strconv.Atoi(digits)
	require(found && err == nil, notRDB)
	require(knownVersion(version), damage(fmt.Sprintf("version %d of the format is not known; it is from a later release", version)))
	r.version = version
}

func (r *Reader) next(e *Entry) {
	d := &r.d
	defer d.catch(&r.err)
	if r.version == 0 {
		r.header()
	}
	for d.key, d.loss, d.dropped = "", "", false; ; {
		switch op := d.byte(); {
		case op == opEnd:
			r.end()
			return
		case op == opFunction:
			e.Library = d.library()
			return
		case op == opDeadline:
			e.Deadline = time.UnixMilli(d.millis())
		case op == opOldDeadline:
			e.Deadline = time.Unix(int64(int32(d.little(4))), 0)
		case op >= opNoEvict:
			r.note(op)
		default:
			if r.key(e, op); e.Kind != kind.Missing || e.Loss != "" {
				return
			}
			*e, d.key = Entry{}, "" // Redis passes over an empty collection too
		}
	}
}

func (d *decoder) library() string {
	code := d.text()
	require(code != "", "a library of functions is empty")
	return code
}

func (r *Reader) key(e *Entry, valueType byte) {
	d := &r.d
	if d.key = d.element(); d.dropped || len(d.key) > proto.MaxKey {
		d.loss, d.dropped = LongKey, true
	}
	e.Value = d.value(valueType, r.MaxString)
	e.DB, e.Key, e.Loss = r.db, d.key, d.loss
}

// note takes what is neither a key, nor its deadline, nor a library.
func (r *Reader) note(op byte) {
	switch d := &r.d; {
	case op == opSelect:
		db := d.length()
		require(db <= math.MaxInt32, "a database has an impossible number")
		r.db = int(db)
	case op == opResize:
		d.skipLengths(2)
	case op == opSlotInfo:
		d.skipLengths(3)
	case op == opIdle:
		d.length()
	case op == opFrequency:
		d.byte()
	case op == opAux:
		name, _ := d.textUpTo(64)
		if value, _ := d.textUpTo(64); name == "repl-stream-db" {
			r.StreamDB, _ = strconv.Atoi(value)
		}
	case op == opModuleAux: // a module's settings. Redis 8 writes some even if no module is used
		d.length()
		d.skipModuleValue()
	case op == opOldFunction:
		panic(damage("these functions are from a release candidate of Redis 7.0; delete them there"))
	case op == opKeyMeta && d.valkey:
		panic(damage("the snapshot was taken while slots were moving to that server; take another"))
	case d.valkey:
		panic(unknownType(op))
	case op == opKeyMeta:
		d.skipKeyMeta()
	case op == opTemplate:
		if d.templates == nil {
			d.templates = map[uint64][]string{}
		}
		id := d.length()
		d.templates[id] = d.names(d.counted())
	}
}

func (r *Reader) end() {
	d := &r.d
	if d.settle(); r.version >= checksumVersion {
		sum := d.sum
		stored := d.little(8)
		require(stored == sum || stored == 0, "the checksum is wrong, so some bytes before it are damaged") // 0 is "rdbchecksum no"
		d.settle()
	}
	r.err = io.EOF
}
