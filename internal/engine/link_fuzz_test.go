package engine

import (
	"bytes"
	"context"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/memnet"
	"github.com/shoalcache/shoal/internal/mesh"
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

func (mutePeer) Unlinked(*mesh.Session)                        {}
func (mutePeer) Changed()                                      {}
func (mutePeer) Notice(wire.Op, []byte)                        {}
func (mutePeer) CatchUp()                                      {}
func (mutePeer) Request(_ wire.Op, _ []byte, reply wire.Reply) { reply.Send(nil, "") }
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
	fuzzedPeer  = mesh.ID(2)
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
	c, err := e.Declare(Settings{Name: fuzzedCache, MaxBytes: 1 << 16}, Reading{Near: true})
	require.NoError(t, err)
	_, err = e.DeclareFunction("set", func(tx *Tx, arg string) (string, error) {
		return arg, tx.Write(c, &Write{Kind: Put, Key: fuzzedKey, Value: arg})
	}, nil)
	require.NoError(t, err)
	require.NoError(t, e.Start(hook.With(ctx, hook.Env{Network: network.Host("10.0.0.1").Process()})))
	require.NoError(t, c.Write(ctx, &Write{Kind: Put, Key: fuzzedKey, Value: "v"}))

	peer := mutePeer{linked: make(chan *mesh.Session, 1)}
	m, err := mesh.Open(ctx, mesh.Config{
		Self: mesh.Member{ID: fuzzedPeer, Name: "peer"}, Cluster: "shoal", Addr: "10.0.0.2:7946", Seeds: []string{addr},
		FailAfter: failAfter, Clock: e.clock, Logger: logger,
		Env: hook.From(hook.With(ctx, hook.Env{Network: network.Host("10.0.0.2").Process()})),
	}, peer)
	require.NoError(t, err)
	t.Cleanup(m.Close)
	require.NoError(t, m.Join(ctx))
	s := <-peer.linked
	synctest.Wait()
	r := &e.spans[vacantRange]
	var n news
	e.mu.Lock()
	defer e.mu.Unlock()
	r.mu.Lock()
	r.discard()
	n.gather(r)
	r.mu.Unlock()
	e.publish(&n)
	return e, s
}

// A script is a run of messages: a byte that picks the op and whether it is a
// notice, and then the body with its length. The number standIn in a body
// is replaced by what a peer would have learnt: the view's digest.
const (
	scriptNotice = 0x80
	scriptOps    = opDeliver - opRead + 2 // one of them is unknown
	standIn      = 0xfeedfacecafebeef
)

type script []byte

func (s script) request(op wire.Op, body []byte) script {
	return appendText(append(s[:len(s):len(s)], byte(op-opRead)), View(body))
}

func (s script) notice(op wire.Op, body []byte) script { return s.request(op+scriptNotice, body) }

func packed[M any](m M) []byte {
	b, err := codec.Marshal(m)
	if err != nil {
		panic(err)
	}
	return b
}

// seedScripts use every op, in orders that reach deep into their handlers.
func seedScripts(tb testing.TB) []script {
	e, err := New(Config{}, nil)
	require.NoError(tb, err)
	c, err := e.Declare(Settings{Name: fuzzedCache, MaxBytes: 1 << 16}, Reading{})
	require.NoError(tb, err)
	id := slot.RangeOf(fuzzedKey)
	ranges := []slot.Range{id}
	cache := func() []byte { return appendU64(nil, uint64(c.id)) }
	key := func() []byte { return appendText(cache(), fuzzedKey) }

	calls := script{}.request(opRead, appendText(append(cache(), 0), fuzzedKey))
	for kind := range kinds {
		w := Write{Kind: kind, Key: fuzzedKey, Value: "1", TTL: time.Minute, Number: 1, id: uint64(kind) + 1}
		calls = calls.request(opWrite, append(w.appendHead(appendVarint(cache(), time.Second)), w.Value...))
	}
	call := appendText(appendUvarint(Options{}.append(appendText(appendVarint(nil, time.Second), "set")), 1), fuzzedKey)
	calls = calls.request(opCall, append(call, "arg"...)).
		request(opKeys, packed(keysRequest{Cache: uint64(c.id), Ranges: ranges})).
		request(opCut, packed(cutRequest{Cache: uint64(c.id), Prefix: "k", Ranges: ranges, Allowed: time.Second})).
		request(opStats, packed(statsRequest{})).
		request(opSettle, packed(settleRequest{}))

	leases := script{}.request(opRevoke, key()).
		request(opRevoke, append(key(), 1)).
		notice(opDeliver, append((&Item{Version: 1, Value: "1"}).appendHead(order{asked: 1}.append(key()), true), '1')).
		request(opVoid, appendUvarint(cache(), id)).
		request(opBorrow, appendUvarint(appendVarint(cache(), int64(100)), 1)).
		notice(opHeat, key()).
		notice(opLoadEnded, append(appendU64(key(), 1), 0)).
		notice(opDropped, appendText(appendU64(cache(), uint64(replicate.FirstOf(1)+1)), fuzzedKey)).
		notice(opCache, packed(cacheNotice{Settings: Settings{Name: "other", MaxBytes: 1}, Declared: true}))

	history := lineage.Found(7, lineage.Origin{Family: 1}, 4)
	at := lineage.Position{History: history, Offset: history.Current().Start}
	survey := script{}.notice(opClaims, packed(claimsNotice{All: true})).
		request(opSurvey, packed(surveyRequest{Token: 1, View: standIn, Ranges: ranges}))
	purges := []*purge{{Changes: replicate.Changes{Prefixes: []replicate.Prefix{{Cache: uint64(c.id), Text: "k"}}}}}
	merge := survey.request(opDebts, packed(debtsRequest{Debts: []rangeDebt{{Range: id}}})).
		request(opVerdict, packed(verdict{Token: 1, View: standIn, Takes: []take{{Range: id, Epoch: 2, Followers: []mesh.ID{fuzzedPeer}, Purges: purges}}})).
		request(opVerdict, packed(verdict{Token: 1, Release: ranges})).
		notice(opPlan, packed(&plan{Members: []mesh.ID{fuzzedPeer}, Width: 1, Holders: make([]uint16, slot.Ranges)}))

	batch := []byte{batchSync}
	for _, rec := range []record{
		{kind: kindBegin, span: vacantRange, offset: at.Offset, note: &note{Head: &head{At: at}}},
		{kind: kindEntry, span: vacantRange, offset: at.Offset, first: change{cache: c, key: fuzzedKey, entry: c.newEntry(fuzzedKey, "copied", store.Attrs{})}},
		{kind: kindWrite, span: vacantRange, offset: at.Offset + 1, first: change{cache: c, key: "gone"}},
		{kind: kindEnd, span: vacantRange, offset: at.Offset + 1},
	} {
		batch = e.appendRecord(batch, &rec, 0)
	}
	move := script{}.notice(opClaims, packed(claimsNotice{Claims: []claim{{Range: vacantRange, Line: 7, Root: 7, Epoch: 5}}})).
		request(opFollow, packed(followRequest{Follow: []following{{Range: vacantRange, At: at}}})).
		request(opRecords, batch).
		request(opHandOver, packed(handOverRequest{Ranges: []bequest{{Range: vacantRange, Offset: at.Offset + 1, Followers: []mesh.ID{fuzzedPeer}}}}))
	return []script{calls, leases, merge, move}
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
			require.LessOrEqual(t, e.cache(idOf(fuzzedCache)).store.Usage().Bytes, int64(1<<16))
			if !closed(s.Done()) { // a node may hang up on nonsense
				a, err := ask(t.Context(), e.within(time.Second), &link{Session: s}, opStats, statsRequest{}, e.serveStats)
				require.NoError(t, err)
				require.Equal(t, "node", a.Name)
			}
		})
	})
}

func playScript(ctx context.Context, e *Engine, s *mesh.Session, data []byte) {
	const maxMessages = 32
	in := reader{rest: data}
	for n := 0; n < maxMessages && in.more(); n++ {
		pick, body := in.u8(), []byte(in.text(wire.MaxOrdered))
		body = bytes.ReplaceAll(body, packed(uint64(standIn)), packed(e.viewDigest()))
		if op := opRead + wire.Op(pick&^scriptNotice)%scriptOps; pick&scriptNotice != 0 {
			_ = s.Notify(op, body) // it fails if the node has hung up
		} else if reply, err := s.Call(ctx, e.within(10*time.Millisecond), op, body, ""); err == nil {
			reply.Release()
		}
		synctest.Wait()
	}
}

// The seeds are of use only while they are messages that a node acts on.
func TestTheSeedsOfPeerMessagesAreUnderstood(t *testing.T) {
	want := []func(e *Engine) bool{
		func(e *Engine) bool { return e.cache(idOf(fuzzedCache)).store.Usage().Entries == 0 },
		func(e *Engine) bool { return e.cache(idOf("other")) != nil },
		func(e *Engine) bool { return e.totals.merges.Load() == 1 },
		func(e *Engine) bool {
			return e.spans[vacantRange].role == roleOwner && e.spans[vacantRange].at.History.Root == 7
		},
	}
	for i, data := range seedScripts(t) {
		synctest.Test(t, func(t *testing.T) {
			e, s := linkToNode(t)
			playScript(t.Context(), e, s, data)
			require.NoError(t, e.Close())
			require.True(t, want[i](e), "script %d", i)
		})
	}
}
