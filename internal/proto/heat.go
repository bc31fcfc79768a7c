package proto

import "github.com/shoalcache/shoal/internal/eviction"

// OpRangeHeat is a request of wire 2: a cache's id, then a [Heat] for each entry. Its reply is empty.
const OpRangeHeat Op = 40

// Heat is how much an entry is used on its owner.
type Heat struct {
	Key    string
	Report eviction.Report
}

// Append encodes h.
func (h Heat) Append(b []byte) []byte { return appendUvarint(appendText(b, h.Key), uint64(h.Report)) }

// Heat reads an entry's heat.
func (r *Reader) Heat() Heat { return Heat{r.key(), eviction.Report(r.uvarint())} }
