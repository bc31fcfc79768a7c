package engine

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/test/golden"
	"github.com/shoalcache/shoal/internal/wire"
	"github.com/shoalcache/shoal/replicate"
	"github.com/shoalcache/shoal/stats"
)

// sample is one message or record. Its fields are set, and differ from each
// other, so that one which is renamed or moved changes the bytes.
type sample struct {
	name  string
	bytes []byte
}

func TestMessagesAndRecordsAreThoseOfVersionOne(t *testing.T) {
	e, err := New(Config{}, nil)
	require.NoError(t, err)
	c := &Cache{e: e, id: idOf("users")}

	file := golden.Read(t, "../../testdata/wire-v1/messages.txt")
	for _, samples := range [][]sample{numberSamples(), msgpackSamples(t), recordSamples(e, c), binarySamples(t, c)} {
		for _, s := range samples {
			file.Check(s.name, s.bytes)
		}
	}
}

func numbered[T ~uint8](values ...T) []byte {
	b := make([]byte, len(values))
	for i, v := range values {
		b[i] = byte(v)
	}
	return b
}

func numberSamples() []sample {
	return []sample{
		{"numbers/ops", numbered[wire.Op](opRead, opWrite, opCall, opKeys, opCut, opStats, opSettle,
			opRevoke, opVoid, opBorrow, opFollow, opRecords, opHandOver, opSurvey, opDebts, opVerdict,
			opCache, opClaims, opPlan, opDropped, opHeat, opLoadEnded, opDeliver)},
		{"numbers/statuses", numbered(statusRetry, statusOK, statusMiss, statusRefused, statusPresent, statusFull,
			statusTooLarge, statusNoReplicas, statusUnconfirmed, statusUnsaved, statusOverflow, statusUndecodable,
			statusUnknownFunc, statusFailed, statusAlone)},
		{"numbers/write-kinds", numbered(Put, PutIfAbsent, Remove, Expire, Add, swap, claimKey, unclaimKey,
			fill, acquireLoad, renewLoad, abandonLoad)},
		{"numbers/record-kinds", numbered(kindWrite, kindEvict, kindNote, kindBegin, kindEntry, kindEnd, kindDrop, kindCache)},
		{"numbers/read-modes", numbered(ReadToLoad, ReadNoValue, readLease, readOwner)},
		{"numbers/causes", numbered(lineage.Founded, lineage.Failover, lineage.Recovery, lineage.Merge)},
	}
}

func sampleLine() lineage.Timeline {
	return lineage.Timeline{ID: 0xa1a2a3a4a5a6a7a8, Cause: lineage.Recovery, Fork: 3<<40 | 101, Writes: 102, Start: 4 << 40}
}

func sampleHistory() lineage.History {
	return lineage.History{Origin: lineage.Origin{Family: 103, Depth: 104}, Root: 105, Replaces: 106, Timelines: []lineage.Timeline{sampleLine()}}
}

func samplePosition() lineage.Position {
	return lineage.Position{Offset: 4<<40 | 107, Writes: 108, History: sampleHistory()}
}

func sampleChanges() replicate.Changes {
	return replicate.Changes{
		Keys:     []replicate.Fingerprint{replicate.FingerprintOf(109, "key"), 110},
		Prefixes: []replicate.Prefix{{Cache: 111, Text: "prefix:"}},
		All:      true,
	}
}

func sampleSettings() Settings {
	return Settings{Name: "users", MaxBytes: 64 << 20, MaxEntries: 112, Policy: evict.VolatileLFU}
}

// roundTrip encodes v, and checks that the bytes decode to it.
func roundTrip[T any](t *testing.T, v T) []byte {
	t.Helper()
	b, err := codec.Marshal(v)
	require.NoError(t, err)
	var back T
	require.NoError(t, codec.Unmarshal(b, &back))
	assert.Equal(t, v, back)
	return b
}

func msgpackSamples(t *testing.T) []sample {
	history := sampleHistory()
	return []sample{
		{"keys/request", roundTrip(t, keysRequest{Cache: 1, Prefix: "prefix:", Ranges: []slot.Range{2, 1023}, Cursor: 3, Tenure: 4})},
		{"keys/reply", roundTrip(t, keysReply{Keys: [][]string{{"a", "b"}, {"c"}}, Cursor: 1, Tenure: 2, Restarted: true})},
		{"cut/request", roundTrip(t, cutRequest{Cache: 1, Prefix: "prefix:", Ranges: []slot.Range{2, 1023}, Allowed: 3 * time.Second})},
		{"cut/reply", roundTrip(t, cutReply{Done: []slot.Range{1, 1023}, Touched: true, Status: statusNoReplicas})},
		{"stats/request", roundTrip(t, statsRequest{Version: 1})},
		{"stats/reply", roundTrip(t, sampleStats())},
		{"settle/request", roundTrip(t, settleRequest{Plan: 1, Routes: 2})},
		{"settle/reply", roundTrip(t, settleReply{Settled: true})},
		{"follow/request", roundTrip(t, followRequest{
			Drop:   []slot.Range{1, 1023},
			Follow: []following{{Range: 2, At: samplePosition(), Resumable: true, From: 3}},
		})},
		{"follow/reply", roundTrip(t, followReply{Standings: []standing{{Accepted: true, Parted: true, Resume: true, Offset: 1}}})},
		{"handover/request", roundTrip(t, handOverRequest{Ranges: []bequest{{
			Range: 1, Offset: 2, Followers: []mesh.ID{3, 4}, Loads: []loadInProgress{{Cache: 5, Key: "key", Token: 6}},
		}}})},
		{"handover/reply", roundTrip(t, handOverReply{Taken: 1})},
		{"survey/request", roundTrip(t, surveyRequest{Token: 1, View: 2, Ranges: []slot.Range{3, 1023}})},
		{"survey/reply", roundTrip(t, surveyReply{Agreed: true, Copies: []copyReport{{
			Range:  1,
			Copy:   lineage.Copy{Position: samplePosition(), Owner: true, Recovered: true, Entries: 2, Idle: 3 * time.Second, Age: 4 * time.Second},
			Orphan: true,
		}}})},
		{"debts/request", roundTrip(t, debtsRequest{Debts: []rangeDebt{{Range: 1, Debt: lineage.Divergence{Since: 2, Tail: 3, Older: true}}}, MaxKeys: 4})},
		{"debts/reply", roundTrip(t, debtsReply{Changes: []replicate.Changes{sampleChanges()}})},
		{"verdict/request", roundTrip(t, verdict{
			Token: 1, View: 2,
			Takes:   []take{{Range: 3, Found: &history, Epoch: 4, Followers: []mesh.ID{5, 6}, Purges: []*purge{{Changes: sampleChanges(), UpTo: 7}}}},
			Drops:   []drop{{Range: 8, Line: 9, Writes: 10}},
			Release: []slot.Range{11, 1023},
			Settled: true,
		})},
		{"verdict/reply", roundTrip(t, verdictReply{Taken: []slot.Range{1, 1023}})},
		{"cache/notice", roundTrip(t, cacheNotice{Settings: sampleSettings(), Declared: true})},
		{"claims/notice", roundTrip(t, claimsNotice{All: true, Leaving: true, Claims: []claim{{
			Range: 1, Line: 2, Root: 3, Epoch: 4, Orphan: true, Replicas: []mesh.ID{5, 6}, Origin: lineage.Origin{Family: 7, Depth: 8},
		}}})},
		{"plan/notice", roundTrip(t, &plan{ID: 1, For: 3, Members: []mesh.ID{4, 5}, Width: 2, Holders: []uint16{1, 0}})},
	}
}

func sampleStats() stats.Node {
	return stats.Node{
		Name: "name", Cluster: "cluster", Addr: "10.0.0.1:7946", Zone: "zone", Uptime: 1,
		Ready: true, NotReady: "not ready", HasQuorum: true, Leaving: true, Coordinator: true, Members: 2,
		Slots: stats.Slots{
			Owned: 3, Replicated: 4, Short: 5, Moving: 6, Moves: 7, Failovers: 8, Merges: 9,
			Map: []stats.SlotRun{{First: 10, Last: 11, Owner: "owner", Replicas: []string{"replica"}, Moving: true, Short: true}},
		},
		Replication: stats.Replication{Lag: 12, BacklogBytes: 13, FullSyncs: 14, PartialSyncs: 15},
		Network:     stats.Network{SentBytes: 16, ReceivedBytes: 17},
		Executors:   []stats.Executor{{Busy: 0.18, Queue: 19}},
		Disk: &stats.Disk{
			LogBytes: 20, SnapshotBytes: 21, Snapshots: 22, Syncs: 23, Errors: 24, LastSnapshot: time.Unix(1_700_000_025, 26).UTC(),
			LastSnapshotTook: 27, LastError: "last error", Failing: true, Damaged: true,
		},
		Caches: []stats.Cache{{
			Name: "users", Policy: "adaptive", Hits: stats.Hits{Owned: 28, Near: 29, Replica: 30, Remote: 31},
			Misses: 32, Writes: 33, Deletes: 34, Loads: 35, LoadErrors: 36, LoadsSaved: 37,
			LoadTime: stats.Histogram{Count: 38, SumSeconds: 0.39, Buckets: []stats.Bucket{{UpTo: 40, Count: 41}}},
			Stale:    42, EarlyRefreshes: 43, Evictions: 44, Expiries: 45, Revocations: 46, Full: 47,
			Entries: 48, NearEntries: 49, ReplicaEntries: 50, MaxEntries: 51, Bytes: 52, MaxBytes: 53,
			HotKeys: []stats.HotKey{{Key: "hot\xff", Truncated: true, Rate: 0.54}},
			BigKeys: []stats.BigKey{{Key: "big", Truncated: true, Bytes: 55}},
		}},
		// One entry, since a map is encoded in no fixed order.
		Latency:      map[string]stats.Histogram{"get": {Count: 56, SumSeconds: 0.57, Buckets: []stats.Bucket{{UpTo: 58, Count: 59}}}},
		SlowOps:      []stats.SlowOp{{At: time.Unix(1_700_000_060, 61).UTC(), Took: 62, Op: "set", Name: "carts", Key: "slow", Truncated: true}},
		SlowOpsTotal: 63,
	}
}

func recordSamples(e *Engine, c *Cache) []sample {
	const onDisk, onWire = 1_700_000_000e9, -1e9 // shifts of a deadline
	put := func(key string, a store.Attrs) change {
		return change{cache: c, key: key, entry: c.newEntry(key, "value of "+key, a)}
	}
	encode := func(rec record, shift int64) []byte {
		rec.span, rec.offset = 1000, 4<<40|201
		return e.appendRecord(nil, &rec, shift)
	}
	noted := func(kind recordKind, n note) []byte { return encode(record{kind: kind, note: &n}, 0) }

	every := store.Attrs{Deadline: 5e9, Grace: 6 * time.Second, LoadTime: 7 * time.Millisecond, Absent: true}
	single := record{kind: kindWrite, first: put("key", store.Attrs{Deadline: 2e9})}
	several := record{kind: kindWrite, id: 0xb1b2b3b4b5b6b7b8, first: put("plain", store.Attrs{}), rest: []change{
		{cache: c, key: "removed"},
		put("deadline", store.Attrs{Deadline: 2e9}),
		put("times", store.Attrs{Deadline: 3e9, Grace: 4 * time.Second, LoadTime: 5 * time.Millisecond}),
		put("load time", store.Attrs{LoadTime: 6 * time.Millisecond}),
		put("absent", store.Attrs{Absent: true}),
		put("every", every),
	}}
	line, changes, settings := sampleLine(), sampleChanges(), sampleSettings()
	mark := replicate.Mark{From: 202, Changes: changes}
	return []sample{
		{"record/write", encode(single, onDisk)},
		{"record/write-several-disk", encode(several, onDisk)},
		{"record/write-several-wire", encode(several, onWire)},
		{"record/evict", encode(record{kind: kindEvict, first: change{cache: c, key: "key"}}, 0)},
		{"record/note-line", noted(kindNote, note{Line: &line})},
		{"record/note-mark", noted(kindNote, note{Mark: &mark})},
		{"record/note-changed", noted(kindNote, note{Changed: &changes, UpTo: 203})},
		{"record/note-cut", noted(kindNote, note{Cut: &prefixCut{Prefix: replicate.Prefix{Cache: 204, Text: "cut:"}, Below: 205}})},
		{"record/begin", noted(kindBegin, note{Head: &head{At: samplePosition(), Marks: []replicate.Mark{mark}, Idle: 206, Age: 207}})},
		{"record/entry", encode(record{kind: kindEntry, first: put("key", every)}, onDisk)},
		{"record/end", encode(record{kind: kindEnd}, 0)},
		{"record/drop", encode(record{kind: kindDrop}, 0)},
		{"record/cache", noted(kindCache, note{Cache: &settings})},

		{"batch/request", append([]byte{batchSync}, encode(single, onWire)...)},
		{"batch/reply", []byte{byte(statusOK)}},
		{"batch/reply-failed", append(appendUvarint([]byte{byte(statusOK)}, slot.Range(1000)), byte(statusFull))},
	}
}

func binarySamples(t *testing.T, c *Cache) []sample {
	caller := &call{e: c.e, ctx: context.Background(), deadline: 2e9}
	key := cacheKey{c, "key"}
	id := func() []byte { return appendU64(nil, uint64(c.id)) }

	// A Put, a Remove or an Expire with no id would draw one at random.
	const writeID = 0xc1c2c3c4c5c6c7c8
	write := func(w Write) []byte {
		w.Key, w.Value, w.TTL = "key", "value", time.Minute
		return append(w.appendHead(c.appendWrites(nil, caller)), w.Value...)
	}
	item := func(b []byte, it Item, leased bool) []byte {
		it.Value, it.Version, it.LoadTime = "value", 4<<40|301, 302*time.Millisecond
		return append(it.appendHead(b, leased), it.Value...)
	}
	found := func() []byte { return []byte{byte(statusOK)} }
	callRequest := func(o Options) []byte {
		head := appendText(appendVarint(nil, caller.allowance()), "function")
		head = appendUvarint(o.append(head), 2)
		return append(appendText(appendText(head, "{a}1"), "{a}2"), "argument"...)
	}
	declared := errors.New("sold out")
	f, err := c.e.DeclareFunction("function", nil, []error{errors.New("other"), declared})
	require.NoError(t, err)
	failure := f.encodeError(fmt.Errorf("buying: %w: %w", declared, ErrNotFound))
	refill := order{voids: 1<<32 | 303, asked: 304e9}

	return []sample{
		{"write/put", write(Write{Kind: Put, id: writeID})},
		{"write/put-if-absent", write(Write{Kind: PutIfAbsent})},
		{"write/remove", write(Write{Kind: Remove, id: writeID})},
		{"write/expire", write(Write{Kind: Expire, id: writeID})},
		{"write/add", write(Write{Kind: Add, Number: -305})},
		{"write/swap", write(Write{Kind: swap, expect: 306, ticket: 307})},
		{"write/claim-key", write(Write{Kind: claimKey, ticket: 307, Number: 308})},
		{"write/unclaim-key", write(Write{Kind: unclaimKey, ticket: 307})},
		{"write/fill", write(Write{Kind: fill, expect: 306, Grace: 309, loadTime: 310})},
		{"write/acquire-load", write(Write{Kind: acquireLoad, expect: 306, ticket: 307})},
		{"write/renew-load", write(Write{Kind: renewLoad, expect: 306})},
		{"write/abandon-load", write(Write{Kind: abandonLoad, expect: 306, Number: 1})},
		{"write/flag-keep-ttl", write(Write{Kind: PutIfAbsent, KeepTTL: true})},
		{"write/flag-absent", write(Write{Kind: PutIfAbsent, absent: true})},
		{"write/flag-repeat", write(Write{Kind: PutIfAbsent, repeat: true})},
		{"write/flag-unleased", write(Write{Kind: PutIfAbsent, unleased: true})},
		{"write/flag-ordered", write(Write{Kind: PutIfAbsent, ordered: true})},
		{"write/everything", write(Write{
			Kind: fill, KeepTTL: true, absent: true, repeat: true, unleased: true, ordered: true, id: writeID,
			Grace: 309, loadTime: 310, Number: -305, Replicas: 3, expect: 306, ticket: 307,
		})},
		{"write/outcome", (&Write{status: statusRefused, Result: -311}).appendOutcome(nil)},

		{"read/request", (&asking{key: "key", mode: ReadToLoad | readLease}).append(id())},
		{"read/request-two", (&asking{key: "b", mode: readOwner}).append((&asking{key: "a", mode: ReadNoValue}).append(id()))},
		{"read/item", item(found(), Item{Left: time.Minute}, false)},
		{"read/item-leased", item(found(), Item{Left: time.Minute}, true)},
		{"read/item-absent-stale", item(found(), Item{Left: -time.Second, Absent: true}, false)},
		{"read/miss", []byte{byte(statusMiss)}},

		{"call/request-ttl", callRequest(Options{HasTTL: true, TTL: time.Minute, Replicas: 3})},
		{"call/request-keep-ttl", callRequest(Options{KeepTTL: true})},
		{"call/reply", append([]byte{byte(statusOK)}, "result"...)},
		{"call/reply-error", append([]byte{byte(statusFailed)}, failure...)},

		{"revoke/request", key.append(nil)},
		{"revoke/request-replaced", append(key.append(nil), 1)},
		{"revoke/order", refill.append(nil)},
		{"deliver/notice", item(refill.append(key.append(nil)), Item{Left: time.Minute}, true)},
		{"void/request", appendUvarint(appendUvarint(id(), slot.Range(1)), slot.Range(1000))},
		{"void/request-all-caches", appendUvarint(appendU64(nil, 0), slot.Range(1000))},
		{"borrow/request", appendUvarint(appendVarint(id(), int64(312)), 313)},
		{"borrow/reply", appendUvarint(appendVarint([]byte{byte(statusOK)}, int64(314)), 315)},
		{"borrow/reply-full", []byte{byte(statusFull)}},
		{"heat/notice", appendText(appendU64(appendText(id(), "a"), uint64(c.id)), "b")},
		{"dropped/notice", appendText(appendU64(id(), 4<<40|316), "key")},
		{"load-ended/notice", append(appendU64(key.append(nil), 317), bit(false, 1))},
		{"load-ended/notice-absent", append(appendU64(key.append(nil), 317), bit(true, 1))},
	}
}
