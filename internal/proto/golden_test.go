package proto

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/test/golden"
	"github.com/shoalcache/shoal/replicate"
	"github.com/shoalcache/shoal/stats"
)

// part is a value within a message.
type part struct {
	bytes []byte                    // as today's encoder writes it
	check func(*testing.T, *Reader) // that today's decoder reads it next
}

// sample is one message or record. Its fields are set, and differ from each
// other, so that one which is renamed or moved changes the bytes.
type sample struct {
	name  string
	parts []part
}

func row(name string, parts ...part) sample { return sample{name, parts} }

func (s sample) bytes() (b []byte) {
	for _, p := range s.parts {
		b = append(b, p.bytes...)
	}
	return b
}

func TestMessagesAndRecordsAreThoseOfVersionOne(t *testing.T) {
	file := golden.Read(t, "../../testdata/wire-v1/messages.txt")
	for _, s := range slices.Concat(numberSamples(), msgpackSamples(t), recordSamples(t), binarySamples()) {
		in := NewReader(file.Check(s.name, s.bytes()))
		t.Run(s.name, func(t *testing.T) {
			for _, p := range s.parts {
				p.check(t, &in)
			}
			assert.False(t, in.Bad())
			assert.Empty(t, in.Rest())
		})
	}
}

// The other msgpack types are reached from these, or from a sample: see packed.
func TestNotesAndMembersHaveExplicitKeys(t *testing.T) {
	golden.ExplicitKeys[Note](t)
	golden.ExplicitKeys[Member](t)
}

// A caller matches a function's error from another node by these texts.
func TestErrorsHaveTheTextsOfVersionOne(t *testing.T) {
	for err, text := range map[error]string{
		ErrNotFound:       "shoal: key not found; load it from its source, or use GetOrLoad",
		ErrClosed:         "shoal: the node is not running",
		ErrTooLarge:       "shoal: too large; keep a key under 64 KiB, and a value within 32 MiB and the cache's MaxBytes",
		ErrFull:           "shoal: the cache is full, on the key's owner or a replica, and its policy may evict nothing; delete keys, raise MaxBytes or MaxEntries, or choose another Policy",
		ErrDecode:         "shoal: the stored bytes are not a value of this cache's type; overwrite or delete the key, or give each type its own cache name",
		ErrCrossSlot:      "shoal: a function's keys must lie in one slot; give them the same {tag}, as in cart:{42} and stock:{42}",
		ErrUnknownFunc:    "shoal: the keys' owner has no such function, so nothing ran; declare it on every node before Start",
		ErrUnavailable:    "shoal: the call ended before the key's owner had answered, and nothing was applied; try again, with a context that allows enough time",
		ErrNoQuorum:       "shoal: this node reaches fewer members than Config.Quorum; start more members or restore the network",
		ErrNoReplicas:     "shoal: fewer than MinReplicas replicas are within MaxLag, so nothing was applied; try again once they have caught up, or add nodes",
		ErrUnknownOutcome: "shoal: the write may or may not last; read the key to find out, or repeat the write if that is safe",
		ErrOverflow:       "shoal: the increment would overflow an int64, so nothing was applied; reset the counter",
	} {
		assert.EqualError(t, err, text)
	}
}

// format pairs a binary encoder with its decoder.
type format[T any] struct {
	append func(T, []byte) []byte
	read   func(*Reader) T
}

func (f format[T]) of(v T) part {
	return part{f.append(v, nil), func(t *testing.T, in *Reader) { assert.Equal(t, v, f.read(in)) }}
}

var (
	cacheIDFormat     = format[CacheID]{CacheID.Append, (*Reader).CacheID}
	keyFormat         = format[Key]{Key.Append, (*Reader).Key}
	readFormat        = format[Read]{Read.Append, (*Reader).Read}
	writeHeaderFormat = format[WriteHeader]{WriteHeader.Append, (*Reader).WriteHeader}
	resultFormat      = format[Result]{Result.Append, (*Reader).Result}
	refillFormat      = format[Refill]{Refill.Append, (*Reader).Refill}
	loadEndedFormat   = format[LoadEnded]{LoadEnded.Append, (*Reader).LoadEnded}
	rejectionFormat   = format[Rejection]{Rejection.Append, (*Reader).Rejection}
	evictedFormat     = format[Evicted]{Evicted.Append, (*Reader).Evicted}

	statusFormat      = format[Status]{func(s Status, b []byte) []byte { return append(b, byte(s)) }, (*Reader).Status}
	rangeFormat       = format[slot.Range]{func(id slot.Range, b []byte) []byte { return AppendRange(b, id) }, (*Reader).Range}
	roomFormat        = format[store.Room]{func(room store.Room, b []byte) []byte { return AppendRoom(b, room) }, (*Reader).Room}
	batchHeaderFormat = format[bool]{func(sync bool, b []byte) []byte { return AppendBatchHeader(b, sync) }, (*Reader).BatchHeader}
	itemFormat        = format[Item]{func(it Item, b []byte) []byte { return append(it.AppendHead(b), it.Value...) }, (*Reader).Item}
	pushFormat        = format[Push]{func(p Push, b []byte) []byte { return append(p.AppendHead(b), p.Item.Value...) }, (*Reader).Push}
	mutationFormat    = format[Mutation]{func(m Mutation, b []byte) []byte { return append(m.AppendHead(b), m.Value...) }, (*Reader).Mutation}
	callFormat        = format[Call]{
		func(c Call, b []byte) []byte { return append(c.AppendHead(b), c.Arg...) },
		func(in *Reader) Call { return in.Call(nil) },
	}
	revokeFormat = format[Revoke]{Revoke.Append, func(in *Reader) Revoke {
		v := in.Revoke()
		if v.WillPush {
			in.u8() // the decoder only notes that this byte is there
		}
		return v
	}}
)

// trailing is a part that takes up the rest of its message.
func trailing(b []byte, check func(t *testing.T, rest []byte)) part {
	return part{b, func(t *testing.T, in *Reader) {
		check(t, in.rest)
		in.rest = nil
	}}
}

func packed[T any](t *testing.T, v T) part {
	t.Helper()
	golden.ExplicitKeys[T](t)
	b, err := codec.Marshal(v)
	require.NoError(t, err)
	return trailing(b, func(t *testing.T, rest []byte) {
		var back T
		require.NoError(t, codec.Unmarshal(rest, &back))
		assert.Equal(t, v, back)
	})
}

func numbered[T ~uint8](name string, values ...T) sample {
	f := format[T]{func(v T, b []byte) []byte { return append(b, byte(v)) }, func(in *Reader) T { return T(in.u8()) }}
	s := sample{name: name}
	for _, v := range values {
		s.parts = append(s.parts, f.of(v))
	}
	return s
}

func numberSamples() []sample {
	return []sample{
		numbered("numbers/ops", OpRead, OpWrite, OpCall, OpKeys, OpDeletePrefix, OpStats, OpSettle,
			OpRevoke, OpRevokeRanges, OpReserve, OpFollow, OpRecords, OpTransfer, OpPrepare, OpDivergence, OpCommit,
			OpCache, OpClaims, OpPlan, OpEvicted, OpHeat, OpLoadEnded, OpPush),
		numbered("numbers/statuses", Retry, OK, Miss, Refused, Present, Full, TooLarge, NoReplicas,
			Unconfirmed, Unsaved, Overflow, Undecodable, UnknownFunc, Failed, Alone),
		numbered("numbers/write-kinds", Put, PutIfAbsent, Remove, Expire, Add, Swap, Latch, Unlatch,
			Fill, AcquireLoad, RenewLoad, AbandonLoad),
		numbered("numbers/record-kinds", RecordWrite, RecordEvict, RecordNote, RecordBegin, RecordEntry, RecordEnd, RecordDrop, RecordCache),
		numbered("numbers/read-modes", ReadToLoad, ReadNoValue, ReadLease, ReadOwner),
		numbered("numbers/causes", lineage.Founded, lineage.Failover, lineage.Recovery, lineage.Merge),
	}
}

func sampleTimeline() lineage.Timeline {
	return lineage.Timeline{ID: 0xa1a2a3a4a5a6a7a8, Cause: lineage.Recovery, Fork: 3<<40 | 101, Writes: 102, Start: 4 << 40}
}

func sampleHistory() lineage.History {
	return lineage.History{Origin: lineage.Origin{Family: 103, Depth: 104}, Root: 105, Replaces: 106, Timelines: []lineage.Timeline{sampleTimeline()}}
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

func msgpackSamples(t *testing.T) []sample {
	history := sampleHistory()
	return []sample{
		row("keys/request", packed(t, KeysRequest{Cache: 1, Prefix: "prefix:", Ranges: []slot.Range{2, 1023}, Cursor: 3, Generation: 4})),
		row("keys/reply", packed(t, KeysReply{Keys: [][]string{{"a", "b"}, {"c"}}, Cursor: 1, Generation: 2, Restarted: true})),
		row("delete-prefix/request", packed(t, DeletePrefixRequest{Cache: 1, Prefix: "prefix:", Ranges: []slot.Range{2, 1023}, Allowed: 3 * time.Second})),
		row("delete-prefix/reply", packed(t, DeletePrefixReply{Done: []slot.Range{1, 1023}, Touched: true, Status: NoReplicas})),
		row("stats/request", packed(t, StatsRequest{Version: 1})),
		row("stats/reply", packed(t, sampleStats())),
		row("settle/request", packed(t, SettleRequest{Plan: 1, Routes: 2})),
		row("settle/reply", packed(t, SettleReply{Settled: true})),
		row("follow/request", packed(t, FollowRequest{
			Drop:   []slot.Range{1, 1023},
			Follow: []Follow{{Range: 2, At: samplePosition(), Resumable: true, From: 3}},
		})),
		row("follow/reply", packed(t, FollowReply{Standings: []Standing{{Accepted: true, Diverged: true, Resume: true, Offset: 1}}})),
		row("transfer/request", packed(t, TransferRequest{Ranges: []Transfer{{
			Range: 1, Offset: 2, Followers: []MemberID{3, 4}, Loads: []LoadLease{{Cache: 5, Key: "key", Token: 6}},
		}}})),
		row("transfer/reply", packed(t, TransferReply{Taken: 1})),
		row("prepare/request", packed(t, PrepareRequest{Token: 1, View: 2, Ranges: []slot.Range{3, 1023}})),
		row("prepare/reply", packed(t, PrepareReply{Agreed: true, Copies: []CopyReport{{
			Range:  1,
			Copy:   lineage.Copy{Position: samplePosition(), Owner: true, Recovered: true, Entries: 2, Idle: 3 * time.Second, Age: 4 * time.Second},
			Orphan: true,
		}}})),
		row("divergence/request", packed(t, DivergenceRequest{
			Ranges: []RangeDivergence{{Range: 1, Divergence: lineage.Divergence{Since: 2, Tail: 3, Older: true}}}, MaxKeys: 4,
		})),
		row("divergence/reply", packed(t, DivergenceReply{Changes: []replicate.Changes{sampleChanges()}})),
		row("commit/request", packed(t, CommitRequest{
			Token: 1, View: 2,
			Promotions: []Promotion{{Range: 3, Found: &history, Epoch: 4, Followers: []MemberID{5, 6}, Purges: []*Purge{{Changes: sampleChanges(), UpTo: 7}}}},
			Drops:      []Drop{{Range: 8, Timeline: 9, Writes: 10}},
			Release:    []slot.Range{11, 1023},
			Succeeded:  true,
		})),
		row("commit/reply", packed(t, CommitReply{Taken: []slot.Range{1, 1023}})),
		row("cache/notice", packed(t, CacheNotice{Settings: sampleSettings(), Declared: true})),
		row("claims/notice", packed(t, ClaimUpdate{All: true, Leaving: true, Claims: []Claim{{
			Range: 1, Timeline: 2, Root: 3, Epoch: 4, Orphan: true, Replicas: []MemberID{5, 6}, Origin: lineage.Origin{Family: 7, Depth: 8},
		}}})),
		row("plan/notice", packed(t, &Plan{ID: 1, For: 3, Members: []MemberID{4, 5}, Width: 2, Holders: []uint16{1, 0}})),
	}
}

// anyCacheCodec returns a codec that knows every cache but zero, which is no cache's id.
func anyCacheCodec(tb testing.TB) RecordCodec {
	tb.Helper()
	c, err := NewRecordCodec(func(id CacheID) (boxed, known bool) { return false, id != 0 })
	require.NoError(tb, err)
	return c
}

// contentOf spells out a record's entries, whose keys and values lie outside their structs.
func contentOf(rec Record) (content []any) {
	for ch := range rec.Changes {
		if content = append(content, ch.Key); ch.Entry != nil {
			content = append(content, ch.Entry.Key(), ch.Entry.Value(), ch.Entry.Attrs())
		}
	}
	rec.First, rec.Rest = Change{}, nil
	return append(content, rec)
}

func recordSamples(t *testing.T) []sample {
	const onDisk, onWire = 1_700_000_000e9, -1e9 // shifts of a deadline
	records, cache := anyCacheCodec(t), CacheIDOf("users")
	put := func(key string, a store.Attrs) Change {
		return Change{Key: Key{cache, key}, Entry: store.NewEntry(key, "value of "+key, a, false)}
	}
	record := func(rec Record, shift int64) part {
		rec.Range, rec.Offset = 1000, 4<<40|201
		return part{records.Append(nil, &rec, shift), func(t *testing.T, in *Reader) {
			var back Record
			require.NoError(t, records.Read(in, &back, shift))
			assert.Equal(t, contentOf(rec), contentOf(back))
		}}
	}
	noted := func(kind RecordKind, n Note) part { return record(Record{Kind: kind, Note: &n}, 0) }

	every := store.Attrs{Deadline: 5e9, Grace: 6 * time.Second, LoadTime: 7 * time.Millisecond, Absent: true}
	single := Record{Kind: RecordWrite, First: put("key", store.Attrs{Deadline: 2e9})}
	several := Record{Kind: RecordWrite, ID: 0xb1b2b3b4b5b6b7b8, First: put("plain", store.Attrs{}), Rest: []Change{
		{Key: Key{cache, "removed"}},
		put("deadline", store.Attrs{Deadline: 2e9}),
		put("times", store.Attrs{Deadline: 3e9, Grace: 4 * time.Second, LoadTime: 5 * time.Millisecond}),
		put("load time", store.Attrs{LoadTime: 6 * time.Millisecond}),
		put("absent", store.Attrs{Absent: true}),
		put("every", every),
	}}
	timeline, changes, settings := sampleTimeline(), sampleChanges(), sampleSettings()
	mark := replicate.Mark{From: 202, Changes: changes}
	return []sample{
		row("record/write", record(single, onDisk)),
		row("record/write-several-disk", record(several, onDisk)),
		row("record/write-several-wire", record(several, onWire)),
		row("record/evict", record(Record{Kind: RecordEvict, First: Change{Key: Key{cache, "key"}}}, 0)),
		row("record/note-timeline", noted(RecordNote, Note{Timeline: &timeline})),
		row("record/note-mark", noted(RecordNote, Note{Mark: &mark})),
		row("record/note-purged", noted(RecordNote, Note{Purged: &changes, UpTo: 203})),
		row("record/note-delete-prefix", noted(RecordNote, Note{Prefix: &PrefixDelete{Prefix: replicate.Prefix{Cache: 204, Text: "cut:"}, Below: 205}})),
		row("record/begin", noted(RecordBegin, Note{Head: &Head{At: samplePosition(), Marks: []replicate.Mark{mark}, Idle: 206, Age: 207}})),
		row("record/entry", record(Record{Kind: RecordEntry, First: put("key", every)}, onDisk)),
		row("record/end", record(Record{Kind: RecordEnd}, 0)),
		row("record/drop", record(Record{Kind: RecordDrop}, 0)),
		row("record/cache", noted(RecordCache, Note{Cache: &settings})),

		row("batch/request", batchHeaderFormat.of(true), record(single, onWire)),
		row("batch/reply", statusFormat.of(OK)),
		row("batch/reply-rejected", statusFormat.of(OK), rejectionFormat.of(Rejection{Range: 1000, Status: Full})),
	}
}

var (
	errSoldOut  = errors.New("sold out")
	sampleKnown = KnownErrors{errors.New("other"), errSoldOut, ErrNotFound, ErrClosed}
	errSample   = fmt.Errorf("buying: %w: %w", errSoldOut, ErrNotFound)
)

// matched returns the errors of sampleKnown that err matches.
func matched(err error) KnownErrors {
	return slices.DeleteFunc(slices.Clone(sampleKnown), func(known error) bool { return !errors.Is(err, known) })
}

func binarySamples() []sample {
	const allowed, id = 1900 * time.Millisecond, 0xc1c2c3c4c5c6c7c8
	key := Key{CacheIDOf("users"), "key"}
	cache, ok := cacheIDFormat.of(key.Cache), statusFormat.of(OK)

	write := func(name string, m Mutation) sample {
		m.Key, m.Value, m.TTL = "key", "value", time.Minute
		return row(name, writeHeaderFormat.of(WriteHeader{Cache: key.Cache, Allowed: allowed}), mutationFormat.of(m))
	}
	item := func(it Item) Item {
		it.Value, it.Version, it.LoadTime = "value", 4<<40|301, 302*time.Millisecond
		return it
	}
	call := func(o Options) part {
		return callFormat.of(Call{Allowed: allowed, Function: "function", Options: o, Keys: []string{"{a}1", "{a}2"}, Arg: "argument"})
	}
	result := trailing([]byte("result"), func(t *testing.T, rest []byte) { assert.Equal(t, "result", string(rest)) })
	failure := trailing([]byte(sampleKnown.Encode(errSample)), func(t *testing.T, rest []byte) {
		err := sampleKnown.Decode(string(rest))
		assert.EqualError(t, err, errSample.Error())
		assert.Equal(t, KnownErrors{errSoldOut, ErrNotFound}, matched(err))
	})
	refill := Refill{Invalidations: 1<<32 | 303, Asked: 304e9}

	return []sample{
		write("write/put", Mutation{Kind: Put, Delivery: Delivery{ID: id}}),
		write("write/put-if-absent", Mutation{Kind: PutIfAbsent}),
		write("write/remove", Mutation{Kind: Remove, Delivery: Delivery{ID: id}}),
		write("write/expire", Mutation{Kind: Expire, Delivery: Delivery{ID: id}}),
		write("write/add", Mutation{Kind: Add, Number: -305}),
		write("write/swap", Mutation{Kind: Swap, Expect: 306, Ticket: 307}),
		write("write/latch", Mutation{Kind: Latch, Ticket: 307, Number: 308}),
		write("write/unlatch", Mutation{Kind: Unlatch, Ticket: 307}),
		write("write/fill", Mutation{Kind: Fill, Expect: 306, Grace: 309, LoadTime: 310}),
		write("write/acquire-load", Mutation{Kind: AcquireLoad, Expect: 306, Ticket: 307}),
		write("write/renew-load", Mutation{Kind: RenewLoad, Expect: 306}),
		write("write/abandon-load", Mutation{Kind: AbandonLoad, Expect: 306, Number: 1}),
		write("write/flag-keep-ttl", Mutation{Kind: PutIfAbsent, KeepTTL: true}),
		write("write/flag-absent", Mutation{Kind: PutIfAbsent, Absent: true}),
		write("write/flag-resent", Mutation{Kind: PutIfAbsent, Delivery: Delivery{Resent: true}}),
		write("write/flag-released", Mutation{Kind: PutIfAbsent, Released: true}),
		write("write/flag-refill", Mutation{Kind: PutIfAbsent, Refill: true}),
		write("write/everything", Mutation{
			Kind: Fill, KeepTTL: true, Absent: true, Released: true, Refill: true, Delivery: Delivery{ID: id, Resent: true},
			Grace: 309, LoadTime: 310, Number: -305, Replicas: 3, Expect: 306, Ticket: 307,
		}),
		row("write/result", resultFormat.of(Result{Status: Refused, Number: -311})),

		row("read/request", cache, readFormat.of(Read{Key: "key", Mode: ReadToLoad | ReadLease})),
		row("read/request-two", cache, readFormat.of(Read{Key: "a", Mode: ReadNoValue}), readFormat.of(Read{Key: "b", Mode: ReadOwner})),
		row("read/item", ok, itemFormat.of(item(Item{Left: time.Minute}))),
		row("read/item-leased", ok, itemFormat.of(item(Item{Left: time.Minute, Leased: true}))),
		row("read/item-absent-stale", ok, itemFormat.of(item(Item{Left: -time.Second, Absent: true}))),
		row("read/miss", statusFormat.of(Miss)),

		row("call/request-ttl", call(Options{HasTTL: true, TTL: time.Minute, Replicas: 3})),
		row("call/request-keep-ttl", call(Options{KeepTTL: true})),
		row("call/reply", ok, result),
		row("call/reply-error", statusFormat.of(Failed), failure),

		row("revoke/request", revokeFormat.of(Revoke{Key: key})),
		row("revoke/request-replaced", revokeFormat.of(Revoke{Key: key, WillPush: true})),
		row("revoke/refill", refillFormat.of(refill)),
		row("push/notice", pushFormat.of(Push{Key: key, Refill: refill, Item: item(Item{Left: time.Minute, Leased: true})})),
		row("revoke-ranges/request", cache, rangeFormat.of(1), rangeFormat.of(1000)),
		row("revoke-ranges/request-all-caches", cacheIDFormat.of(0), rangeFormat.of(1000)),
		row("reserve/request", cache, roomFormat.of(store.Room{Bytes: 312, Entries: 313})),
		row("reserve/reply", ok, roomFormat.of(store.Room{Bytes: 314, Entries: 315})),
		row("reserve/reply-full", statusFormat.of(Full)),
		row("heat/notice", keyFormat.of(Key{key.Cache, "a"}), keyFormat.of(Key{key.Cache, "b"})),
		row("evicted/notice", evictedFormat.of(Evicted{Key: key, Version: 4<<40 | 316})),
		row("load-ended/notice", loadEndedFormat.of(LoadEnded{Key: key, Token: 317})),
		row("load-ended/notice-absent", loadEndedFormat.of(LoadEnded{Key: key, Token: 317, Absent: true})),
	}
}

// survives checks that whatever decodes from data is encoded without loss.
func (f format[T]) survives(t *testing.T, data []byte) {
	in := NewReader(data)
	v := f.read(&in)
	if in.Bad() {
		return
	}
	again := NewReader(f.append(v, nil))
	require.Equal(t, v, f.read(&again))
	require.False(t, again.Bad() || again.More(), "%T", v)
}

// FuzzBinaryMessages gives the same bytes to every binary decoder but that of
// records, which FuzzRecordCodec covers.
func FuzzBinaryMessages(f *testing.F) {
	for _, s := range binarySamples() {
		for _, p := range s.parts {
			f.Add(p.bytes)
		}
	}
	formats := []interface{ survives(*testing.T, []byte) }{
		cacheIDFormat, keyFormat, readFormat, writeHeaderFormat, resultFormat, revokeFormat, refillFormat, loadEndedFormat, rejectionFormat,
		evictedFormat, statusFormat, rangeFormat, roomFormat, batchHeaderFormat, itemFormat, pushFormat, mutationFormat, callFormat,
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, format := range formats {
			format.survives(t, data)
		}
		const longest = 64 << 10 // of an error's text
		err := sampleKnown.Decode(string(data))
		again := sampleKnown.Decode(sampleKnown.Encode(err))
		require.EqualError(t, again, err.Error()[:min(len(err.Error()), longest)])
		require.Equal(t, matched(err), matched(again))
	})
}
