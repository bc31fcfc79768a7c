package admission

// Lane is a kind of call. Each has its own [Gate] to an owner, so that no read
// waits for a write, and no small value for a large one.
type Lane uint8

// The lanes. Their numbers travel between nodes.
const (
	Writes Lane = iota
	Reads
	Functions
	BulkReads
	BulkWrites // and functions with such arguments
	HugeWrites
	Lanes = iota
)

const (
	// Window is the bytes in flight through one gate at which callers wait.
	Window = 2 << 20
	// Bulk is the size above which a call leaves the lane of small ones.
	Bulk = 16 << 10
	// Huge is the size above which a call fills a window alone.
	Huge = Window
	// overhead is what a call is taken to weigh besides its keys and values.
	overhead = 512
)

// For returns the lane of a call of l's kind that carries so many bytes.
func (l Lane) For(bytes int) Lane {
	switch {
	case bytes <= Bulk:
		return l
	case l == Reads:
		return BulkReads
	case bytes <= Huge:
		return BulkWrites
	}
	return HugeWrites
}

// Weight returns the room that a call of so many bytes takes.
func Weight(bytes int) int64 { return int64(bytes) + overhead }

// Sizes holds the sizes of the last two values of some kind, in whole KiB so that
// it seldom changes.
type Sizes uint64

// After returns s with one more value.
func (s Sizes) After(bytes int) Sizes { return s<<32 | Sizes(bytes>>10) }

// Next returns the size to expect of the next value. It is the smaller of the two,
// so that small values among large ones are seldom taken for large.
func (s Sizes) Next() int { return int(min(s>>32, s&(1<<32-1))) << 10 }

// Load is some calls and their weight.
type Load struct {
	Calls int
	Bytes int64
}

// Parked is an owner's count of one caller's calls in one lane that wait for a
// latch, a lease or a replica. The zero value is none.
type Parked struct{ now, told Load }

// Add counts a call of the given weight in, or out if that is negative. It
// reports whether the caller's node should be told the sum. A few calls are not
// worth telling of.
func (p *Parked) Add(weight int64) (_ Load, tell bool) {
	const calls, bytes = 32, Window / 4
	if p.now.Bytes += weight; weight < 0 {
		p.now.Calls--
	} else {
		p.now.Calls++
	}
	moved := Load{p.now.Calls - p.told.Calls, p.now.Bytes - p.told.Bytes}
	if tell = max(moved.Calls, -moved.Calls) >= calls || max(moved.Bytes, -moved.Bytes) >= bytes || p.now.Calls == 0 && p.told.Calls != 0; tell {
		p.told = p.now
	}
	return p.now, tell
}
