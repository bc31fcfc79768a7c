package replication_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/replication"
)

const second = clock.Time(time.Second)

type receiptLog struct{ replication.Log }

func newReceiptLog() *receiptLog {
	g := new(receiptLog)
	g.Found(lineage.Found(1, lineage.Origin{}, 0), second)
	return g
}

func (g *receiptLog) write(id uint64, rc proto.Receipt, now clock.Time) {
	g.Advance(&proto.Record{Kind: proto.RecordWrite, Offset: g.Offset() + 1, ID: id, Tracked: true, Receipt: rc}, now)
}

func (g *receiptLog) past(id uint64, sent clock.Time) replication.Past {
	_, past := g.Find(&proto.Delivery{ID: id, Tracked: true}, sent)
	return past
}

func TestReceiptOutlastsAnyNumberOfOtherWritesInConstantRoom(t *testing.T) {
	var lanes replication.Lanes
	g, random := newReceiptLog(), rand.New(rand.NewPCG(1, 2)).Uint64
	lost := lanes.Take(random)
	g.write(lost, proto.Receipt{Number: 7, Text: "seven"}, second)
	ids := map[uint64]bool{lost: true}
	for range 100_000 {
		id := lanes.Take(random)
		require.Equal(t, replication.NotApplied, g.past(id, second))
		g.write(id, proto.Receipt{}, second)
		lanes.Return(id)
		ids[id] = true
	}
	rc, past := g.Find(&proto.Delivery{ID: lost, Tracked: true}, second)
	assert.Equal(t, replication.Applied, past)
	assert.Equal(t, proto.Receipt{Number: 7, Text: "seven"}, rc)
	assert.Len(t, ids, 100_001)
	assert.Less(t, g.Receipts.Bytes(), int64(256))
}

func TestLaneEndsBeforeItsCountRunsIntoAnother(t *testing.T) {
	var lanes replication.Lanes
	drawn := uint64(0)
	for range 1 << 20 {
		lanes.Return(lanes.Take(func() uint64 { drawn++; return drawn << 32 }))
	}
	assert.EqualValues(t, 2, drawn)
}

func TestWriteThatMayHaveBeenForgottenIsNotTakenForNew(t *testing.T) {
	const old, omitted, unseen = 1<<32 | 1, 2<<32 | 1, 3<<32 | 1
	g := newReceiptLog()
	g.write(old, proto.Receipt{}, 5*second)
	g.write(omitted, proto.Receipt{Omitted: true}, 9*second)
	g.Receipts.Forget(8 * second)

	follower, fromDisk := new(receiptLog), new(receiptLog)
	follower.Restore(g.Head(10*second), g.Receipts.Export(10*second), 10*second)
	for _, g := range []*receiptLog{g, follower} {
		assert.Equal(t, replication.Forgotten, g.past(old, 4*second))
		assert.Equal(t, replication.Forgotten, g.past(omitted, 9*second))
		assert.Equal(t, replication.NotApplied, g.past(unseen, 6*second))
	}
	fromDisk.Restore(g.Head(10*second), nil, 10*second)
	assert.Equal(t, replication.Forgotten, fromDisk.past(unseen, 6*second))
	assert.Equal(t, replication.NotApplied, fromDisk.past(unseen, 11*second))
}

func TestWriteThatItsCallerGaveUpOnDisturbsNoLaterOneInItsLane(t *testing.T) {
	const abandoned, next = 1<<32 | 1, 1<<32 | 2
	g := newReceiptLog()
	g.write(next, proto.Receipt{}, second)
	assert.Equal(t, replication.Forgotten, g.past(abandoned, second), "its repeat cannot tell")
	g.write(abandoned, proto.Receipt{}, second)
	assert.Equal(t, replication.Applied, g.past(next, second))
}
