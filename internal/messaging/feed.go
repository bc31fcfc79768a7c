package messaging

import (
	"slices"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/proto"
)

const (
	// A batch is about batchBytes, or one item that is larger.
	batchBytes = 256 << 10
	// Publishers wait while a feed holds softFeed. Key events cannot, and nobody waits
	// for a silent node, so at maxFeed besides its largest item a feed starts afresh.
	softFeed = 1 << 20
	maxFeed  = 16 << 20
)

// Feed is what a source has yet to send to one subscribed node, which may be its own.
type Feed struct {
	Member proto.MemberID
	// Wake is sent when the feed has something to send, or has closed.
	Wake Wake
	// Silent says that the node has not been heard lately.
	Silent bool

	at      proto.FeedPosition // of the first byte; with no session until the node has opened one
	batches []batch
	sealed  bool // the first batch has been given out, and takes no more
	spare   []byte
	bytes   int
	largest int // of the batches since it was last empty

	known  uint64     // the version of the node's filters that the source has
	needed uint64     // the newest that an earlier owner had; until that arrives, the node is sent everything
	until  clock.Time // it is kept until then though its node is not in the view
	picked uint64     // for which item it was last picked
	closed bool
}

type batch struct {
	items  []byte
	shared bool // with other feeds
}

// Closed reports whether the source has forgotten the feed.
func (f *Feed) Closed() bool { return f.closed }

// Next returns the batch to send, or no items. They stay as they are until Acked.
func (f *Feed) Next() (at proto.FeedPosition, items []byte) {
	if len(f.batches) == 0 || f.at.Session == 0 {
		return f.at, nil
	}
	f.sealed = true
	return f.at, f.batches[0].items
}

// Acked takes the reply to a batch, and reports whether all of the batch was taken.
func (f *Feed) Acked(sent proto.FeedPosition, upTo uint64) (whole bool) {
	if sent != f.at || len(f.batches) == 0 {
		return true // it has been thrown away
	}
	first := &f.batches[0]
	taken := int(min(max(upTo, sent.Offset)-sent.Offset, uint64(len(first.items))))
	if f.at.Offset, f.bytes = f.at.Offset+uint64(taken), f.bytes-taken; taken < len(first.items) {
		first.items = first.items[taken:]
		return false
	}
	if !first.shared {
		f.spare = first.items[:0]
	}
	if f.batches, f.sealed = slices.Delete(f.batches, 0, 1), false; f.bytes == 0 {
		f.largest = 0
	}
	return true
}

func (f *Feed) behind() bool { return f.known < f.needed }

func (f *Feed) congested() bool { return f.bytes >= softFeed && !f.Silent }

func (f *Feed) full() bool { return f.bytes-f.largest >= maxFeed }

// add queues an item, which is large if it comes encoded.
func (f *Feed) add(it *proto.FeedItem, encoded []byte) {
	n := len(f.batches)
	if n == 0 {
		f.Wake.Send()
	}
	if encoded != nil {
		f.batches = append(f.batches, batch{encoded, true})
		f.bytes, f.largest = f.bytes+len(encoded), max(f.largest, len(encoded))
		return
	}
	if n == 0 || n == 1 && f.sealed || len(f.batches[n-1].items) >= batchBytes {
		f.batches, f.spare, n = append(f.batches, batch{items: f.spare}), nil, n+1
	}
	last := &f.batches[n-1]
	f.bytes -= len(last.items)
	last.items = it.Append(last.items)
	f.bytes += len(last.items)
}

func (f *Feed) mark(kind proto.ItemKind, it proto.FeedItem) {
	it.Kind = kind
	f.add(&it, nil)
}

func (f *Feed) empty() {
	f.batches, f.sealed, f.bytes, f.largest = nil, false, 0, 0
}

// Encode returns the encoding of an item that makes a batch by itself, and nil for
// any other. The feeds share it, and it can be made with no lock held.
func Encode(it *proto.FeedItem) []byte {
	if len(it.Payload) < batchBytes {
		return nil
	}
	return it.Append(make([]byte, 0, len(it.Key.Name)+len(it.Payload)+32))
}
