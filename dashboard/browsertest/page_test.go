package browsertest

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/dashboard"
	"github.com/shoalcache/shoal/shoaltest"
)

const (
	markup      = `<img src=x onerror="console.log('ran')"></script>`
	hotKey      = markup + "\xff\n"
	hotKeyShown = `"<img src=x onerror=\"console.log('ran')\"></script>\xff\n"`
	secretValue = "the value is never shown"
)

// newCluster starts three nodes in three zones, with reads of hotKey going on. A
// silent member is never given up, so that the page has time to show it.
func newCluster(t *testing.T) *shoaltest.Cluster {
	findBrowser(t)
	c := shoaltest.New(t, 3, shoaltest.WithConfig(func(i int, cfg *shoal.Config) {
		cfg.Zone = "zone-" + string(rune('a'+i))
		cfg.FailAfter = 2 * patience
	}))
	users := shoaltest.Cache[string](c, 0, "users", shoal.CacheConfig{})
	require.NoError(t, users.Set(t.Context(), hotKey, secretValue))
	require.NoError(t, users.Set(t.Context(), strings.Repeat("long", 1000), strings.Repeat(secretValue, 1000)))

	var traffic sync.WaitGroup
	t.Cleanup(traffic.Wait)
	traffic.Go(func() {
		for tick := time.Tick(5 * time.Millisecond); t.Context().Err() == nil; <-tick {
			_, _ = users.Get(t.Context(), hotKey) // fails while its owner is cut off
		}
	})
	return c
}

func TestAHealthyCluster(t *testing.T) {
	c := newCluster(t)
	c.Delay(0, 1, 20*time.Millisecond)
	c.Delay(0, 2, 20*time.Millisecond)
	require.NoError(t, shoaltest.Cache[string](c, 0, "users", shoal.CacheConfig{}).Set(t.Context(), markup, secretValue, shoal.WaitReplicas(1)))
	c.Heal()

	mux := http.NewServeMux()
	mux.Handle("/ops/cache", dashboard.Handler(c.Node(1)))
	page := open(t, mux, "/ops/cache")
	page.waitFor("#health", `Healthy\s*3 members in 3 zones`)
	step := func(name string, f func(t *testing.T, b *tab)) {
		t.Run(name, func(t *testing.T) { f(t, &tab{t, page.ctx}) })
	}

	step("members and their slots are drawn", func(t *testing.T, b *tab) {
		for _, m := range c.Node(1).Members() {
			b.waitFor("#members", m.Name+`.*`+m.Zone+`Ready`)
			assert.Equal(t, m.Slots/16, b.squaresOf(m.Name), m.Name)
		}
	})

	step("the plots show another member's traffic", func(t *testing.T, b *tab) {
		b.waitFor("#hit-ratio strong", `^100%$`)
		b.waitFor("#throughput strong", `^[1-9][\d.]*/s$`)
		b.waitFor("#memory strong", `KiB$`)
		assert.Regexp(t, `^M[\d. ]+L`, eval[string](b, `document.querySelector("#memory .line").getAttribute("d")`))
		b.screenshot("healthy")
	})

	step("keys stay text and values stay hidden", func(t *testing.T, b *tab) {
		b.waitFor("#hot .key", "^"+regexp.QuoteMeta(hotKeyShown)+"$")
		b.waitFor("#big .key", `^(long)+…$`)
		b.waitFor("#slow", regexp.QuoteMeta("set "+markup+"users on node-0"))
		assert.Zero(t, eval[int](b, `document.querySelectorAll("main img, main script").length`))
		assert.NotContains(t, eval[string](b, `document.documentElement.outerHTML`), secretValue)
	})

	step("a listed key is located by its true bytes", func(_ *testing.T, b *tab) {
		b.do(chromedp.Click(chromedp.CSS("#hot button")))
		b.waitFor("#located", located(c.Node(1), hotKey))
	})

	step("the keyboard is enough", func(t *testing.T, b *tab) {
		// One event, as from a keyboard: press sends the character apart, where the page cannot cancel it.
		_, err := chromedp.Call(b.ctx, input.DispatchKeyEvent, input.DispatchKeyEventParams{Type: "keyDown", Key: "/", Text: "/"})
		require.NoError(t, err)
		b.press("a/b&c #1" + kb.Enter)
		b.waitFor("#located", located(c.Node(1), "a/b&c #1"))

		b.do(chromedp.KeyEvent(kb.Tab, chromedp.KeyModifiers(kb.ModifierShift)))
		b.press(kb.Home + kb.ArrowDown + kb.ArrowRight)
		b.waitFor("#readout", `^Slots 1040–1055: owned by node-\d, copied to node-\d`)

		b.press(strings.Repeat(kb.Tab, 4) + kb.Enter) // past the key box, its button and the changes
		b.waitFor("#readout", "Large squares are owned by node-0")
		assert.Zero(t, b.squaresOf("node-1"))

		uptime := eval[string](b, textOf("#members td:last-child"))
		b.waitUntil(fmt.Sprintf("(%s) !== %q", textOf("#members td:last-child"), uptime))
		assert.Equal(t, "node-0", eval[string](b, `document.activeElement.textContent`), "focus outlasts an update")
		b.press(kb.Escape)
		assert.NotZero(t, b.squaresOf("node-1"))
	})

	step("the theme follows the system until one is chosen", func(t *testing.T, b *tab) {
		const background = `getComputedStyle(document.body).backgroundColor`
		prefer := func(scheme, button string) string {
			_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
				Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
			})
			require.NoError(t, err)
			b.waitFor("#theme", button)
			return eval[string](b, background)
		}
		light := prefer("light", "Dark")
		assert.NotEqual(t, light, prefer("dark", "Light"))
		b.screenshot("dark")
		b.do(chromedp.Click(chromedp.CSS("#theme")), chromedp.Reload())
		b.waitFor("#verdict", "Healthy")
		assert.Equal(t, light, eval[string](b, background))
	})

	step("nothing overflows at any width", func(t *testing.T, b *tab) {
		for _, width := range []int64{1920, 1341, 1181, 800, 621, 320, 390} {
			b.do(chromedp.EmulateViewport(width, 800))
			assert.Empty(t, eval[[]string](b, `[document.documentElement, ...document.querySelectorAll(".card, .table")]
				.filter((e) => e.scrollWidth > e.clientWidth).map((e) => e.id || e.textContent.slice(0, 40))`), "%d px", width)
		}
		b.screenshot("phone")
	})
}

// located is the pattern of the page's answer about key.
func located(n *shoal.Node, key string) string {
	at := n.Locate(key)
	return "Slot " + strconv.Itoa(at.Slot) + ": owned by " + at.Owner + ", copied to " + at.Replicas[0]
}

func TestAFailingCluster(t *testing.T) {
	c := newCluster(t)
	var down atomic.Bool
	h := http.StripPrefix("/shoal/", dashboard.Handler(c.Node(0)))
	b := open(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if down.Load() {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		h.ServeHTTP(w, r)
	}), "/shoal/")
	b.waitFor("#verdict", "Healthy")
	key := "k"
	for c.Node(0).Locate(key).Owner != "node-2" {
		key += "k"
	}
	b.do(chromedp.SendKeys(chromedp.CSS("#key"), key+kb.Enter))
	b.waitFor("#located", "owned by node-2")

	c.Partition([]int{0, 1}, []int{2})
	b.waitFor("#health", `Degraded\s*node-2 does not answer`)
	b.waitFor("#members", `node-0.*Ready.*node-1.*Ready.*node-2.*No answer`)
	assert.Zero(t, b.squaresOf("node-2"), "a silent owner's squares are hollow")
	b.screenshot("failing")

	c.Heal()
	b.waitFor("#changes", "node-2 answers")
	c.Crash(2)
	b.waitFor("#members", `node-2.*Gone`)
	b.waitFor("#changes", `slots changed owner`)
	c.WaitSettled()
	b.waitFor("#health", `Healthy\s*2 members`)
	assert.Equal(t, 1024, b.squaresOf("node-0")+b.squaresOf("node-1"))
	b.waitFor("#located", located(c.Node(0), key))

	down.Store(true)
	b.waitFor("#health", `Disconnected.*\s*.*HTTP 502`)
	down.Store(false)
	b.waitFor("#verdict", "Healthy")

	b.do(chromedp.Click(chromedp.CSS("#pause")))
	b.waitFor("#verdict", "Paused")
	b.do(chromedp.Click(chromedp.CSS("#pause")))
	b.waitFor("#verdict", "Healthy")
}
