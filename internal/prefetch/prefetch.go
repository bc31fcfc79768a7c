// Package prefetch asks the processor to fetch memory that will soon be needed.
// A lookup in a large cache is a chain of cache misses, and starting several at
// once hides all but the longest. It changes no result.
package prefetch

import "unsafe"

// Struct fetches all of *p, unless p is nil.
func Struct[T any](p *T) { lines(unsafe.Pointer(p), unsafe.Sizeof(*p)) }

// String fetches the start of s.
func String(s string) { lines(unsafe.Pointer(unsafe.StringData(s)), uintptr(min(len(s), 256))) }

// Bytes fetches n bytes from p, which may be nil or run past its allocation.
func Bytes(p unsafe.Pointer, n uintptr) { lines(p, n) }

// ToWrite fetches the start of *p, and takes it from the other cores' caches. A
// line that is fetched for reading needs a second exchange with them to be written.
func ToWrite[T any](p *T) { own(unsafe.Pointer(p)) }
