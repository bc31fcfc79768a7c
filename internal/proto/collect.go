package proto

import (
	"time"
	"unsafe"

	"github.com/shoalcache/shoal/internal/kind"
)

// CollectFunction is the function that carries out requests on collections. Its
// result is the request's reply, or is empty if the request waited in vain.
const CollectFunction = Reserved + "collect"

// Collect is that function's argument.
type Collect struct {
	Cache CacheID
	// Waited is how long the caller has been waiting, which gives it its place in line.
	Waited  time.Duration
	Slide   time.Duration // the TTL of a sliding cache, or zero
	Request kind.Request
}

// Encode returns q as an argument.
func (q Collect) Encode() string {
	b := q.Cache.Append(make([]byte, 0, 24+len(q.Request)))
	return View(append(appendVarint(appendVarint(b, q.Waited), q.Slide), q.Request...))
}

// DecodeCollect undoes Encode. The request points into arg.
func DecodeCollect(arg string) (q Collect, ok bool) {
	r := readerOf(arg)
	q = Collect{Cache: r.CacheID(), Waited: max(r.duration(), 0), Slide: max(r.duration(), 0)}
	q.Request = kind.Request(View(r.rest))
	return q, !r.bad && q.Request != ""
}

// OpStopWaiting is a notice of wire 2: the id of a waiting call whose caller has
// given up. The call still gets its reply, which may hold an element.
const OpStopWaiting Op = 41

// AppendID encodes the id of a call.
func AppendID(b []byte, id uint64) []byte { return appendU64(b, id) }

// ID reads the id of a call.
func (r *Reader) ID() uint64 { return r.u64() }

func readerOf(s string) *Reader { return &Reader{rest: unsafe.Slice(unsafe.StringData(s), len(s))} }
