package proto

import (
	"encoding/binary"

	"github.com/shoalcache/shoal/internal/slot"
)

// Requests that carry published messages and key events. They need wire 2.
const (
	OpPublish       Op = iota + 68 // to a topic's owner
	OpInterest                     // from a subscribed node to every member
	OpFeed                         // from every member to a subscribed node
	OpPublishBundle                // to the owner of several topics
)

// MaxPattern is the length of the longest glob. It bounds the work of one match.
const MaxPattern = 1024

// Publication is the body of OpPublish. The reply is a [Result], whose number counts the subscriptions.
type Publication struct {
	Delivery
	Topic   Key // its Cache is the id of a bus
	Payload string
	// Bundle is the id of one that it was first sent in, if that got no reply, and Place its index there.
	Bundle uint64
	Place  int
}

// AppendHead encodes p up to its payload, which must follow.
func (p *Publication) AppendHead(b []byte) []byte {
	b = appendVarint(appendU64(append(b, bit(p.Resent, 1)), p.ID), p.Age)
	b = appendUvarint(appendUvarint(b, p.Bundle), p.Place)
	return appendUvarint(p.Topic.Append(b), len(p.Payload))
}

// Publication reads a publication.
func (r *Reader) Publication() Publication {
	return Publication{
		Delivery: Delivery{Resent: r.u8()&1 != 0, ID: r.u64(), Age: max(r.duration(), 0)},
		Bundle:   r.uvarint(), Place: r.upTo(MaxBundle), Topic: r.Key(), Payload: r.value(),
	}
}

// The body of OpPublishBundle is an id, and then small messages as items of a feed.
// The reply has an outcome for each.
const (
	// MaxBundle is the size of the largest, which keeps its place among the other requests on its link.
	MaxBundle = 32 << 10
	// Withdrawn is written over the first byte of an item whose caller has given up.
	Withdrawn = byte(KeyDeleted)

	outcomeSize = 4
)

// AppendBundleID starts a bundle.
func AppendBundleID(b []byte, id uint64) []byte { return appendU64(b, id) }

// BundleID reads the start of a bundle.
func (r *Reader) BundleID() uint64 { return r.u64() }

// AppendOutcome encodes how many subscriptions a message went to, or that it must be sent again.
func AppendOutcome(b []byte, subscriptions int, ok bool) []byte {
	if !ok {
		subscriptions = -1
	}
	return binary.LittleEndian.AppendUint32(b, uint32(subscriptions+1))
}

// OutcomeAt returns the result of a bundle's ith message. One that is missing is Retry.
func OutcomeAt(outcomes string, i int) Result {
	if len(outcomes) < (i+1)*outcomeSize {
		return Result{}
	}
	if n := binary.LittleEndian.Uint32([]byte(outcomes[i*outcomeSize:][:outcomeSize])); n != 0 {
		return Result{OK, int64(n - 1)}
	}
	return Result{}
}

// FilterKind says what a filter's text is.
type FilterKind uint8

// The kinds of filter.
const (
	TopicFilter FilterKind = iota
	PatternFilter
	PrefixFilter // of a cache's keys
)

// Filter picks some of the messages of one bus, or some of the events of one cache.
type Filter struct {
	Space CacheID // the bus or the cache
	Kind  FilterKind
	Text  string
}

// FilterCount says how many of a node's subscriptions have a filter.
type FilterCount struct {
	Filter
	Count int
}

// Interest is the body of OpInterest: changes to a node's filters. The reply is OK,
// or Miss if the session is unknown.
type Interest struct {
	Session uint64
	Opens   bool   // it replaces any other session, and all its filters
	Version uint64 // of the node's filters that these changes complete, or zero if more follow
	Changes []FilterCount
}

// Append encodes q.
func (q *Interest) Append(b []byte) []byte {
	b = appendUvarint(append(appendUvarint(b, q.Session), bit(q.Opens, 1)), q.Version)
	for _, c := range q.Changes {
		b = appendUvarint(appendText(append(c.Space.Append(b), byte(c.Kind)), c.Text), c.Count)
	}
	return b
}

// Interest reads the rest of the message.
func (r *Reader) Interest() Interest {
	q := Interest{Session: r.uvarint(), Opens: r.u8()&1 != 0, Version: r.uvarint()}
	for r.More() {
		c := FilterCount{Filter{r.CacheID(), FilterKind(r.upTo(int(PrefixFilter))), r.key()}, r.upTo(1 << 30)}
		if q.Changes = append(q.Changes, c); c.Kind == PatternFilter && len(c.Text) > MaxPattern {
			r.fail()
		}
	}
	return q
}

// FeedPosition is a place in what one node sends to a subscribed one. The body of
// OpFeed is a position, and the items from there on.
type FeedPosition struct {
	Session uint64 // the subscribed node's
	Run     uint64 // the sender's; it grows when the sender has thrown items away
	Offset  uint64 // in bytes
}

// Append encodes p.
func (p FeedPosition) Append(b []byte) []byte {
	return appendUvarint(appendUvarint(appendUvarint(b, p.Session), p.Run), p.Offset)
}

// FeedPosition reads a position.
func (r *Reader) FeedPosition() FeedPosition {
	return FeedPosition{r.uvarint(), r.uvarint(), r.uvarint()}
}

// FeedReply answers OpFeed.
type FeedReply struct {
	Offset uint64 // up to which the items have been taken
	Ease   bool   // subscribers who are reading need a moment to catch up
}

// Append encodes a.
func (a FeedReply) Append(b []byte) []byte { return append(appendUvarint(b, a.Offset), bit(a.Ease, 1)) }

// FeedReply reads a reply.
func (r *Reader) FeedReply() FeedReply { return FeedReply{r.uvarint(), r.u8()&1 != 0} }

// ItemKind says what an item of a feed is.
type ItemKind uint8

// Items for subscribers.
const (
	Published ItemKind = iota
	KeySet
	KeyDeleted
	KeyExpired
	KeyEvicted
	KeyRetimed // only its deadline has changed
)

// The payload of a key's event has the names that the writer gave its changes, if any,
// with a space between them.

// Created starts the payload of a KeySet that made its key.
const Created = "new "

// Items that say which node speaks for a range, and what it knows. A range's turn
// grows with each change of speaker.
const (
	TurnBegins    ItemKind = iota + 6 // and items before it may have been lost
	TurnContinues                     // from the turn before, with nothing lost
	TurnPasses                        // to a node that will continue
	TurnEnds                          // with nobody to continue
	FiltersKnown                      // up to a version
)

// FeedItem is one item of a feed.
type FeedItem struct {
	Kind    ItemKind
	Range   slot.Range
	Number  uint64 // the turn or the version, in an item that is not for subscribers
	Key     Key    // or topic
	Payload string
}

// Append encodes it.
func (it *FeedItem) Append(b []byte) []byte {
	if b = AppendRange(append(b, byte(it.Kind)), it.Range); it.Kind >= TurnBegins {
		return appendUvarint(b, it.Number)
	}
	return appendText(it.Key.Append(b), it.Payload)
}

// FeedItem reads an item.
func (r *Reader) FeedItem() FeedItem {
	it := FeedItem{Kind: ItemKind(r.upTo(int(FiltersKnown))), Range: r.Range()}
	if it.Kind >= TurnBegins {
		it.Number = r.uvarint()
	} else {
		it.Key, it.Payload = r.Key(), r.value()
	}
	return it
}

// Audience is who was being fed a range's messages when it was offered.
type Audience struct {
	Turn      uint64     `msgpack:"Turn"`
	Listeners []Listener `msgpack:"Listeners"`
}

// Listener is a subscribed node, with the version of its filters that was in force.
type Listener struct {
	Member  MemberID `msgpack:"Member"`
	Version uint64   `msgpack:"Version"`
}
