package engine

import (
	"bytes"
	"context"
	"encoding/binary"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/cluster"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/memnet"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/wire"
	"github.com/shoalcache/shoal/replicate"
	"github.com/shoalcache/shoal/stats"
)

// eagerExecutors gives every task a goroutine.
type eagerExecutors struct{ running sync.WaitGroup }

func (*eagerExecutors) Start()                  {}
func (*eagerExecutors) Watch()                  {}
func (*eagerExecutors) Stats() []stats.Executor { return nil }
func (x *eagerExecutors) Stop()                 { x.running.Wait() }
func (x *eagerExecutors) Submit(_ slot.Range, t Task) bool {
	x.running.Go(t.Run)
	return true
}

// mutePeer is a member that has a link and no engine.
type mutePeer struct{ linked chan *mesh.Session }

func (mutePeer) Unlinked(*mesh.Session)                                    {}
func (mutePeer) AskQuorum(context.Context, clock.Time, *mesh.Session) bool { return false }
func (mutePeer) Changed()                                                  {}
func (mutePeer) Notice(proto.Op, []byte)                                   {}
func (mutePeer) CatchUp()                                                  {}
func (mutePeer) Request(_ proto.Op, _ []byte, reply wire.Reply)            { reply.Send(nil, "") }
func (p mutePeer) Linked(s *mesh.Session) mesh.Handler {
	select {
	case p.linked <- s:
	default:
	}
	return p
}

const (
	fuzzedCache = "values"
	fuzzedKey   = "key"
	fuzzedPeer  = proto.MemberID(2)
	vacantRange = slot.Range(0)
)

// linkToNode starts a node that holds a key and owns every range but one, and
// returns a peer's end of a link to it, on a network in memory.
func linkToNode(t *testing.T) (*Engine, *mesh.Session) {
	t.Helper()
	const addr, failAfter = "10.0.0.1:7946", 2 * time.Second
	ctx, network, logger := t.Context(), memnet.New(1), slog.New(slog.DiscardHandler)
	e, err := New(Config{
		Name: "node", Cluster: "shoal", Addr: addr, Copies: 2, FailAfter: failAfter, Timeout: time.Second, Logger: logger,
	}, &eagerExecutors{})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, e.Close()) })
	c, err := e.Declare(proto.Settings{Name: fuzzedCache, MaxBytes: 1 << 16}, shard.Reading{Near: true})
	require.NoError(t, err)
	_, err = e.DeclareFunction("set", func(tx *shard.Tx, arg string) (string, error) {
		return arg, tx.Write(c.Local, &proto.Mutation{Kind: proto.Put, Key: fuzzedKey, Value: arg})
	}, nil)
	require.NoError(t, err)
	require.NoError(t, e.Start(hook.With(ctx, hook.Env{Network: network.Host("10.0.0.1").Process()})))
	_, err = c.Write(ctx, &proto.Mutation{Kind: proto.Put, Key: fuzzedKey, Value: "v"})
	require.NoError(t, err)

	peer := mutePeer{linked: make(chan *mesh.Session, 1)}
	m, err := mesh.Open(ctx, mesh.Config{
		Self: proto.Member{ID: fuzzedPeer, Name: "peer"}, Cluster: "shoal", Addr: "10.0.0.2:7946", Seeds: []string{addr},
		FailAfter: failAfter, Clock: e.node.Clock, Logger: logger,
		Env: hook.From(hook.With(ctx, hook.Env{Network: network.Host("10.0.0.2").Process()})),
	}, peer)
	require.NoError(t, err)
	t.Cleanup(m.Close)
	require.NoError(t, m.Join(ctx))
	s := <-peer.linked
	synctest.Wait()

	// A recovery round that drops the only copy leaves the range vacant.
	const token = 99
	report, ok := e.node.Range(vacantRange).Prepare(token, e.node.Clock.Now())
	require.True(t, ok)
	at := report.Copy.Position
	e.control.Serve(nil, proto.OpCommit, packed(proto.CommitRequest{
		Token: token, Release: []slot.Range{vacantRange},
		Drops: []proto.Drop{{Range: vacantRange, Timeline: at.History.Current().ID, Writes: at.Writes}},
	}))
	require.Equal(t, ownership.None, e.node.Range(vacantRange).Role())
	return e, s
}

// A script is a run of messages: a byte that picks the op and whether it is a
// notice, and then the body with its length. The number standIn in a body
// is replaced by what a peer would have learnt: the view's digest.
const (
	scriptNotice = 0x80
	scriptOps    = proto.OpPush - proto.OpRead + 2 // one of them is unknown
	standIn      = 0xfeedfacecafebeef
)

type script []byte

func (s script) request(op proto.Op, body []byte) script {
	return append(binary.AppendUvarint(append(s[:len(s):len(s)], byte(op-proto.OpRead)), uint64(len(body))), body...)
}

func (s script) notice(op proto.Op, body []byte) script { return s.request(op+scriptNotice, body) }

// next takes the first message off s. One that is cut short has an empty body, and is the last.
func (s script) next() (pick byte, body []byte, rest script) {
	size, n := binary.Uvarint(s[1:])
	if n <= 0 || size > uint64(min(len(s)-1-n, wire.MaxOrdered)) {
		return s[0], nil, nil
	}
	rest = s[1+n:]
	return s[0], rest[:size], rest[size:]
}

func packed[M any](m M) []byte {
	b, err := codec.Marshal(m)
	if err != nil {
		panic(err)
	}
	return b
}

// seedScripts use every op, in orders that reach deep into their handlers.
func seedScripts(tb testing.TB) []script {
	key := proto.Key{Cache: proto.CacheIDOf(fuzzedCache), Name: fuzzedKey}
	cache, id := key.Cache, slot.RangeOf(fuzzedKey)
	ranges, peers := []slot.Range{id}, []proto.MemberID{fuzzedPeer}

	calls := script{}.request(proto.OpRead, proto.Read{Key: fuzzedKey}.Append(cache.Append(nil)))
	for kind := range proto.AbandonLoad + 1 {
		m := proto.Mutation{Kind: kind, Key: fuzzedKey, Value: "1", TTL: time.Minute, Number: 1, Delivery: proto.Delivery{ID: uint64(kind) + 1}}
		calls = calls.request(proto.OpWrite, append(m.AppendHead(proto.WriteHeader{Cache: cache, Allowed: time.Second}.Append(nil)), m.Value...))
	}
	call := proto.Call{Allowed: time.Second, Function: "set", Keys: []string{fuzzedKey}}
	calls = calls.request(proto.OpCall, append(call.AppendHead(nil), "arg"...)).
		request(proto.OpKeys, packed(proto.KeysRequest{Cache: cache, Ranges: ranges})).
		request(proto.OpDeletePrefix, packed(proto.DeletePrefixRequest{Cache: cache, Prefix: "k", Ranges: ranges, Allowed: time.Second})).
		request(proto.OpStats, packed(proto.StatsRequest{})).
		request(proto.OpSettle, packed(proto.SettleRequest{}))

	push := proto.Push{Key: key, Refill: proto.Refill{Asked: 1}, Item: proto.Item{Version: 1, Value: "1", Leased: true}}
	leases := script{}.request(proto.OpRevoke, proto.Revoke{Key: key}.Append(nil)).
		request(proto.OpRevoke, proto.Revoke{Key: key, WillPush: true}.Append(nil)).
		notice(proto.OpPush, append(push.AppendHead(nil), push.Item.Value...)).
		request(proto.OpRevokeRanges, proto.AppendRange(cache.Append(nil), id)).
		request(proto.OpReserve, proto.AppendRoom(cache.Append(nil), store.Room{Bytes: 100, Entries: 1})).
		notice(proto.OpHeat, key.Append(nil)).
		notice(proto.OpLoadEnded, proto.LoadEnded{Key: key, Token: 1}.Append(nil)).
		notice(proto.OpEvicted, proto.Evicted{Key: key, Version: uint64(replicate.FirstOf(1) + 1)}.Append(nil)).
		notice(proto.OpCache, packed(proto.CacheNotice{Settings: proto.Settings{Name: "other", MaxBytes: 1}, Declared: true}))

	purges := []*proto.Purge{{Changes: replicate.Changes{Prefixes: []replicate.Prefix{{Cache: uint64(cache), Text: "k"}}}}}
	merge := script{}.notice(proto.OpClaims, packed(proto.ClaimUpdate{All: true})).
		request(proto.OpPrepare, packed(proto.PrepareRequest{Token: 1, View: standIn, Ranges: ranges})).
		request(proto.OpDivergence, packed(proto.DivergenceRequest{Ranges: []proto.RangeDivergence{{Range: id}}})).
		request(proto.OpCommit, packed(proto.CommitRequest{Token: 1, View: standIn, Promotions: []proto.Promotion{{Range: id, Epoch: 2, Followers: peers, Purges: purges}}})).
		request(proto.OpCommit, packed(proto.CommitRequest{Token: 1, Release: ranges})).
		notice(proto.OpPlan, packed(&proto.Plan{Members: peers, Width: 1, Holders: make([]uint16, slot.Ranges)}))

	records, err := proto.NewRecordCodec(nil) // only a decoder asks about caches
	require.NoError(tb, err)
	history := lineage.Found(7, lineage.Origin{Family: 1}, 4)
	at := lineage.Position{History: history, Offset: history.Current().Start}
	batch := proto.AppendBatchHeader(nil, true)
	for _, rec := range []proto.Record{
		{Kind: proto.RecordBegin, Offset: at.Offset, Note: &proto.Note{Head: &proto.Head{At: at}}},
		{Kind: proto.RecordEntry, Offset: at.Offset, First: proto.Change{Key: key, Entry: store.NewEntry(fuzzedKey, "copied", store.Attrs{}, false)}},
		{Kind: proto.RecordWrite, Offset: at.Offset + 1, First: proto.Change{Key: proto.Key{Cache: cache, Name: "gone"}}},
		{Kind: proto.RecordEnd, Offset: at.Offset + 1},
	} {
		rec.Range = vacantRange
		batch = records.Append(batch, &rec, 0)
	}
	transfer := script{}.notice(proto.OpClaims, packed(proto.ClaimUpdate{Claims: []proto.Claim{{Range: vacantRange, Timeline: 7, Root: 7, Epoch: 5}}})).
		request(proto.OpFollow, packed(proto.FollowRequest{Follow: []proto.Follow{{Range: vacantRange, At: at}}})).
		request(proto.OpRecords, batch).
		request(proto.OpTransfer, packed(proto.TransferRequest{Ranges: []proto.Transfer{{Range: vacantRange, Offset: at.Offset + 1, Followers: peers}}}))
	return []script{calls, leases, merge, transfer}
}

// FuzzPeerMessages sends a node whatever a peer can. The node must not panic or
// spin, must still answer afterwards, and must close.
func FuzzPeerMessages(f *testing.F) {
	for _, s := range seedScripts(f) {
		f.Add([]byte(s))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		synctest.Test(t, func(t *testing.T) {
			e, s := linkToNode(t)
			playScript(t.Context(), e, s, data)
			require.LessOrEqual(t, e.node.Cache(proto.CacheIDOf(fuzzedCache)).Store.Usage().Bytes, int64(1<<16))
			select {
			case <-s.Done(): // a node may hang up on nonsense
			default:
				a, err := shard.Ask(t.Context(), e.node.Within(time.Second), &shard.Link{Conn: &conn{Session: s}, Messages: new(codec.Messages)}, proto.OpStats, proto.StatsRequest{}, e.serveStats)
				require.NoError(t, err)
				require.Equal(t, "node", a.Name)
			}
		})
	})
}

func playScript(ctx context.Context, e *Engine, s *mesh.Session, messages script) {
	const maxMessages = 32
	for n := 0; n < maxMessages && len(messages) > 0; n++ {
		pick, body, rest := messages.next()
		messages, body = rest, bytes.ReplaceAll(body, packed(uint64(standIn)), packed(cluster.ViewDigest(e.node.View())))
		if op := proto.OpRead + proto.Op(pick&^scriptNotice)%scriptOps; pick&scriptNotice != 0 {
			_ = s.Notify(op, body) // it fails if the node has hung up
		} else if reply, err := s.Call(ctx, e.node.Within(10*time.Millisecond), op, body, ""); err == nil {
			reply.Release()
		}
		synctest.Wait()
	}
}

// The seeds are of use only while they are messages that a node acts on.
func TestTheSeedsOfPeerMessagesAreUnderstood(t *testing.T) {
	want := []func(n *shard.Node) bool{
		func(n *shard.Node) bool { return n.Cache(proto.CacheIDOf(fuzzedCache)).Store.Usage().Entries == 0 },
		func(n *shard.Node) bool { return n.Cache(proto.CacheIDOf("other")) != nil },
		func(n *shard.Node) bool { return n.Totals.Merges.Load() == 1 },
		func(n *shard.Node) bool {
			var claim proto.Claim
			n.Range(vacantRange).Claim(&claim)
			return n.Range(vacantRange).Role() == ownership.Owner && claim.Root == 7
		},
	}
	for i, data := range seedScripts(t) {
		synctest.Test(t, func(t *testing.T) {
			e, s := linkToNode(t)
			require.False(t, want[i](e.node), "before script %d", i)
			playScript(t.Context(), e, s, data)
			require.NoError(t, e.Close())
			require.True(t, want[i](e.node), "script %d", i)
		})
	}
}
