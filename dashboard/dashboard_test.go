package dashboard

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/history"
	"github.com/shoalcache/shoal/stats"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const awkwardKey = "</script><img src=x onerror=alert(1)>\xff\n"

// fakeNode is member a of a cluster in which b may be silent.
type fakeNode struct {
	silent bool
	rounds atomic.Int32
}

func (*fakeNode) Stats() stats.Node {
	return stats.Node{
		Name: "a", Cluster: "shop",
		Slots:  stats.Slots{Map: []stats.SlotRun{{Last: 16383, Owner: "a", Replicas: []string{"b"}}}},
		Caches: []stats.Cache{{Name: "users", HotKeys: []stats.HotKey{{Key: awkwardKey}}}},
	}
}

func (f *fakeNode) ClusterStats(ctx context.Context) []stats.Member {
	f.rounds.Add(1)
	self, other := f.Stats(), stats.Member{Name: "b", Stats: &stats.Node{Name: "b"}}
	if f.silent {
		<-ctx.Done()
		other = stats.Member{Name: "b", Err: ctx.Err().Error()}
	}
	return []stats.Member{{Name: "a", Stats: &self}, other}
}

func (*fakeNode) ClusterHistory(context.Context) []history.Sample { return nil }

func (*fakeNode) Locate(key string) shoal.Location {
	return shoal.Location{Slot: len(key), Owner: "a"}
}

func serve(h http.Handler, r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}

func get(h http.Handler, target string) *httptest.ResponseRecorder {
	return serve(h, httptest.NewRequest(http.MethodGet, target, nil))
}

func decode[T any](t *testing.T, w *httptest.ResponseRecorder) (v T) {
	t.Helper()
	require.Equal(t, http.StatusOK, w.Code, w.Body.String())
	require.Equal(t, jsonType, w.Header().Get("Content-Type"))
	require.NoError(t, json.Unmarshal(w.Body.Bytes(), &v))
	return v
}

func TestItWorksHoweverItIsMounted(t *testing.T) {
	h, mux := newHandler(&fakeNode{}), http.NewServeMux()
	mux.Handle("/exact", h)
	mux.Handle("/deep/tree/", h)
	mux.Handle("/stripped/", http.StripPrefix("/stripped", h))
	mux.Handle("/bare/", http.StripPrefix("/bare/", h))
	for _, path := range []string{"/exact", "/deep/tree/", "/stripped/", "/bare/"} {
		assert.Contains(t, get(mux, path).Body.String(), "<!doctype html>", path)
		assert.Equal(t, "shop", decode[report](t, get(mux, path+"?format=json")).Cluster, path)
		assert.Equal(t, 3, decode[location](t, get(mux, path+"?locate=abc")).Slot, path)
	}
}

func TestAcceptChoosesJSON(t *testing.T) {
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	r.Header.Set("Accept", "application/json, */*")
	assert.Equal(t, "a", decode[report](t, serve(newHandler(&fakeNode{}), r)).ServedBy)
}

func TestOnlyGetAndHeadAreAllowed(t *testing.T) {
	node := &fakeNode{}
	h := newHandler(node)
	for _, method := range []string{http.MethodPost, http.MethodPut, http.MethodDelete, http.MethodOptions} {
		w := serve(h, httptest.NewRequest(method, "/?format=json", nil))
		assert.Equal(t, http.StatusMethodNotAllowed, w.Code)
		assert.Equal(t, "GET, HEAD", w.Header().Get("Allow"))
	}
	assert.Zero(t, node.rounds.Load())
	head := serve(h, httptest.NewRequest(http.MethodHead, "/", nil))
	assert.Equal(t, get(h, "/").Header(), head.Header())
	assert.Empty(t, head.Body.String())
}

func TestThePageNamesNoOtherHostAndAllowsOnlyItsOwnCode(t *testing.T) {
	w := get(newHandler(&fakeNode{}), "/")
	html, policy := w.Body.String(), w.Header().Get("Content-Security-Policy")
	assert.NotContains(t, html, "://")
	assert.Contains(t, policy, "default-src 'none'")
	assert.NotContains(t, policy, "unsafe")
	blocks := regexp.MustCompile(`(?s)<(script|style)[^>]*>(.*?)</(?:script|style)>`).FindAllStringSubmatch(html, -1)
	require.Len(t, blocks, 2)
	for _, block := range blocks {
		assert.Contains(t, policy, block[1]+"-src "+digest(block[2])+";")
	}
}

func TestTheReportHasOneSlotMapAndFaithfulKeys(t *testing.T) {
	node := &fakeNode{}
	w := get(newHandler(node), "/?format=json")
	assert.NotContains(t, w.Body.String(), "<")
	got := decode[report](t, w)
	assert.Equal(t, node.Stats().Slots.Map, got.Slots)
	assert.Empty(t, got.Members[0].Stats.Slots.Map)
	assert.EqualValues(t, awkwardKey, got.Members[0].Stats.Caches[0].HotKeys[0].Key)
}

func TestAKeyIsLocatedByItsBytesOrAsItIsShown(t *testing.T) {
	h := newHandler(&fakeNode{})
	for _, key := range []stats.Key{"", "a&b=c;d +%", awkwardKey} {
		want := location{Key: key, Slot: len(key), Owner: "a", Replicas: []string{}}
		for _, text := range []string{string(key), key.String()} {
			assert.Equal(t, want, decode[location](t, get(h, "/?locate="+url.QueryEscape(text))))
		}
	}
	assert.Equal(t, http.StatusBadRequest, get(h, "/?locate=100%").Code)
}

func TestManyBrowsersShareFewRounds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := &fakeNode{}
		h := newHandler(node)
		var wg sync.WaitGroup
		for range 50 {
			wg.Go(func() {
				for range 40 {
					assert.Equal(t, http.StatusOK, get(h, "/?format=json").Code)
					time.Sleep(50 * time.Millisecond)
				}
			})
		}
		wg.Wait()
		time.Sleep(time.Hour)
		assert.EqualValues(t, 8, node.rounds.Load(), "four a second for two seconds, then none")
	})
}

func TestASilentMemberHoldsUpNothingElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := &fakeNode{silent: true}
		h, began := newHandler(node), time.Now()
		ctx, hangUp := context.WithCancel(t.Context())
		impatient := func() { serve(h, httptest.NewRequestWithContext(ctx, http.MethodGet, "/?format=json", nil)) }
		go impatient()
		synctest.Wait()
		hangUp()

		impatient()
		assert.Equal(t, http.StatusOK, get(h, "/").Code)
		assert.Equal(t, http.StatusOK, get(h, "/?locate=k").Code)
		assert.Zero(t, time.Since(began))

		got := decode[report](t, get(h, "/?format=json"))
		assert.Equal(t, answerWithin, time.Since(began), "the round outlives the client that began it")
		assert.EqualValues(t, 1, node.rounds.Load())
		assert.NotNil(t, got.Members[0].Stats)
		assert.Equal(t, stats.Member{Name: "b", Err: context.DeadlineExceeded.Error()}, got.Members[1])
	})
}
