// Package messaging carries published messages and key events from the owners of
// their ranges to the subscribers. It has no lock, clock or I/O.
//
// A node with subscriptions keeps a [Sink]. It tells every member its filters, and
// each member's [Source] keeps a [Feed] for it: a queue of bytes that is sent in
// order, and sent again until it is acknowledged. So a subscription has nothing to
// move or to mend when a range changes hands, as the next owner knows it already.
//
// Among its messages a feed says when its node's turn to speak for a range begins
// and ends. A sink takes a range's messages from one feed at a time, and a turn
// that does not continue the one before is a gap.
package messaging

import (
	"slices"

	"github.com/shoalcache/shoal/internal/glob"
	"github.com/shoalcache/shoal/internal/proto"
)

// index finds the listeners whose filters match an item. The zero value is empty.
type index[L any] struct {
	listeners map[proto.Filter][]L
	patterns  map[proto.CacheID][]string
	// lengths has the lengths of each cache's prefixes, so a key costs one lookup for each.
	lengths map[proto.CacheID][]prefixLength
}

type prefixLength struct{ bytes, filters int }

// set replaces a filter's listeners.
func (x *index[L]) set(f proto.Filter, listeners []L) {
	if x.listeners == nil {
		*x = index[L]{map[proto.Filter][]L{}, map[proto.CacheID][]string{}, map[proto.CacheID][]prefixLength{}}
	}
	change := -len(x.listeners)
	put(x.listeners, f, listeners)
	switch change += len(x.listeners); {
	case change == 0:
	case f.Kind == proto.PatternFilter && change > 0:
		put(x.patterns, f.Space, append(x.patterns[f.Space], f.Text))
	case f.Kind == proto.PatternFilter:
		put(x.patterns, f.Space, without(x.patterns[f.Space], f.Text))
	case f.Kind == proto.PrefixFilter:
		lengths := x.lengths[f.Space]
		i := slices.IndexFunc(lengths, func(l prefixLength) bool { return l.bytes == len(f.Text) })
		if i < 0 {
			i, lengths = len(lengths), append(lengths, prefixLength{bytes: len(f.Text)})
		}
		if lengths[i].filters += change; lengths[i].filters == 0 {
			lengths = slices.Delete(lengths, i, i+1)
		}
		put(x.lengths, f.Space, lengths)
	}
	if len(x.listeners) == 0 {
		*x = index[L]{} // maps never shrink
	}
}

// match yields the listeners of each filter that matches, perhaps none.
func (x *index[L]) match(it *proto.FeedItem, yield func([]L)) {
	space, name := it.Key.Cache, it.Key.Name
	if it.Kind != proto.Published {
		for _, l := range x.lengths[space] {
			if l.bytes <= len(name) {
				yield(x.listeners[proto.Filter{Space: space, Kind: proto.PrefixFilter, Text: name[:l.bytes]}])
			}
		}
		return
	}
	yield(x.listeners[proto.Filter{Space: space, Text: name}])
	for _, pattern := range x.patterns[space] {
		if glob.Match(pattern, name) {
			yield(x.listeners[proto.Filter{Space: space, Kind: proto.PatternFilter, Text: pattern}])
		}
	}
}

func put[K comparable, V any](m map[K][]V, key K, values []V) {
	if len(values) == 0 {
		delete(m, key)
	} else {
		m[key] = values
	}
}

func without[T comparable](all []T, one T) []T {
	if i := slices.Index(all, one); i >= 0 {
		return slices.Delete(all, i, i+1)
	}
	return all
}

// Wake wakes one task. Those that are sent while it is busy count as one.
type Wake chan struct{}

func newWake() Wake { return make(Wake, 1) }

// Send never blocks.
func (w Wake) Send() {
	select {
	case w <- struct{}{}:
	default:
	}
}
