package messaging

import (
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

const (
	// maxInbox is what an inbox may hold besides its largest message.
	maxInbox = 16 << 20
	// messageOverhead is what a message is taken to cost besides its text.
	messageOverhead = 64
	// takeBytes is about how much a reader takes at once.
	takeBytes = 32 << 10
)

// Subscription puts the messages that match any of its filters in an inbox.
type Subscription struct {
	Filters []proto.Filter
	// Ready is closed once no later message can be missed without a gap.
	Ready chan struct{}

	inbox   *Inbox
	version uint64 // of the sink's filters, which first included its own
	active  bool
}

// ranges yields those whose messages may match.
func (sub *Subscription) ranges(yield func(slot.Range) bool) {
	for _, f := range sub.Filters {
		if f.Kind != proto.TopicFilter {
			for id := range slot.Range(slot.Ranges) {
				if !yield(id) {
					break
				}
			}
			return
		}
		if !yield(slot.RangeOf(f.Text)) {
			return
		}
	}
}

// Message is what a subscriber is given. The zero value is a gap.
type Message struct {
	For     *Subscription
	Name    string // of the topic or the key
	Payload string
	Kind    proto.ItemKind
}

// Gap reports whether m stands for messages that may be missing.
func (m *Message) Gap() bool { return m.For == nil }

// Size returns roughly how much memory m takes.
func (m *Message) Size() int { return messageOverhead + len(m.Name) + len(m.Payload) }

// Inbox is the queue of one reader, who may have many subscriptions.
type Inbox struct {
	// Wake is sent when a message enters an empty inbox.
	Wake Wake

	queue   []Message
	head    int
	bytes   int
	largest int  // since it was last empty
	read    bool // since it was last asked whether it is pressed
	lagging bool // it has overflowed since it was last empty
}

// NewInbox returns an empty inbox.
func NewInbox() *Inbox { return &Inbox{Wake: newWake()} }

// push queues m. A full inbox gives way to a gap, so the newest messages are the ones kept.
// It returns how many gaps it has queued.
func (b *Inbox) push(m Message) (gaps uint64) {
	switch {
	case b.bytes == 0:
		b.Wake.Send()
	case b.bytes-b.largest >= maxInbox:
		clear(b.queue)
		*b = Inbox{Wake: b.Wake, queue: append(b.queue[:0], Message{}), bytes: messageOverhead, lagging: true}
		gaps = 1
	}
	if m.Gap() && b.bytes > 0 && b.queue[len(b.queue)-1].Gap() {
		return gaps
	} else if m.Gap() {
		gaps = 1
	}
	if len(b.queue) == cap(b.queue) && b.head > len(b.queue)/2 {
		n := copy(b.queue, b.queue[b.head:])
		clear(b.queue[n:])
		b.queue, b.head = b.queue[:n], 0
	}
	b.queue, b.bytes, b.largest = append(b.queue, m), b.bytes+m.Size(), max(b.largest, m.Size())
	return gaps
}

// Take appends the oldest messages to to, and removes them.
func (b *Inbox) Take(to []Message) []Message {
	for before := b.bytes; b.bytes > 0 && before-b.bytes < takeBytes; b.head++ {
		m := &b.queue[b.head]
		to, b.bytes, *m = append(to, *m), b.bytes-m.Size(), Message{}
	}
	if b.read = true; b.bytes == 0 {
		const keep = 1024
		if b.queue, b.head, b.largest, b.lagging = b.queue[:0], 0, 0, false; cap(b.queue) > keep {
			b.queue = nil
		}
	}
	return to
}

// pressed reports whether the inbox is filling although its reader is at work. In a
// burst that is for want of a processor, which a short pause of the senders mends.
// A reader that overflows all the same is slow, and is not paused for again.
func (b *Inbox) pressed() bool {
	return b.bytes-b.largest >= maxInbox/8 && b.read && !b.lagging
}
