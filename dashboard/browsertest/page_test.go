package browsertest

import (
	"context"
	"fmt"
	"net/http"
	"regexp"
	"strings"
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
)

// located is the pattern of the page's answer about key.
func located(n *shoal.Node, key string) string {
	at := n.Locate(key)
	return fmt.Sprintf("Slot %d: owned by %s, copied to %s", at.Slot, at.Owner, at.Replicas[0])
}

func TestTheFirstScreenHasHealthEventsAndBudgetsAsSoonAsItOpens(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 3)
		shop(t, c, 0, 1, 2)
		time.Sleep(4 * time.Minute)
		b.open(dashboard.Handler(c.Node(1)))

		for _, s := range []screen{phone, laptop} {
			b.do(s.emulate())
			b.shows("#health", `^Healthy 3 members in 3 zones`)
			b.shows("#changes", `node-0, node-1 and node-2 joined`)
			b.shows("#caches", `prices.* of 768 KiB .*products.* of 3 MiB .*sessions.* of 6 MiB .* of 15k held`)
			assert.Empty(t, b.belowTheFold("#caches"))
		}
		b.shows("#throughput", `Throughput [1-9][\d.]*/s .* last 4 min`)
		assert.Greater(t, eval[int](b, `document.querySelector("#memory .line").getAttribute("d").split("L").length`), 40)
		assert.Empty(t, b.panels(), "none of their features is in use")
		for _, m := range c.Node(1).Members() {
			b.shows("#members", m.Name+`.*`+m.Zone+` Ready`)
			assert.Equal(t, m.Slots/16, b.squaresOf(m.Name), m.Name)
		}
		b.poll()
		b.inspect("healthy")
		for _, width := range []int64{1920, 1341, 1181, 861, 701, 320} {
			b.do(chromedp.EmulateViewport(width, 800))
			assert.Empty(t, b.overflowing(), "%d px", width)
			b.shows("#caches .budget", "of 768 KiB")
		}
	})
}

func TestOneCacheCanBeLookedAtAlone(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 2)
		shop(t, c, 0, 1)
		for _, rare := range declare(c, "rare", shoal.CacheConfig{}) {
			for _, end := range []string{"a", "b"} {
				require.NoError(t, rare.Set(t.Context(), strings.Repeat("long", 100)+end, "v"))
			}
			require.NoError(t, rare.Set(t.Context(), "seldom", "v"))
			every(t, time.Second, func(ctx context.Context) { _, _ = rare.Get(ctx, "seldom") })
		}
		time.Sleep(30 * time.Second)
		b.open(dashboard.Handler(c.Node(0)))
		b.shows("#hot", `product:0 products .*seldom rare`)

		b.focus(`[data-cache="rare"]`)
		b.press(kb.Enter)
		b.load(chromedp.Reload()) // the address keeps the choice
		b.shows("#scope-name", "^Only rare$")
		b.shows("#hot tbody", `^seldom rare (1\.[89]\d*|2(\.[01]\d*)?)/s$`)
		b.shows("#big tbody", `^((long)+… #\w+ rare \d+ B ){2}seldom rare \d+ B$`)
		b.poll()
		b.shows("#throughput strong", `^2/s$`)
		b.inspect("one-cache")
		b.press(kb.Escape)
		b.shows("#hot", `product:0`)
	})
}

func TestAQuietCachesHitRatioHoldsStill(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 1)
		quiet, reads := declare(c, "quiet", shoal.CacheConfig{})[0], 0
		require.NoError(t, quiet.Set(t.Context(), "0", "v"))
		every(t, 3*time.Second, func(ctx context.Context) {
			reads++
			_, _ = quiet.Get(ctx, fmt.Sprint(reads%2))
		})
		time.Sleep(2 * time.Minute)
		b.open(dashboard.Handler(c.Node(0)))
		for range 8 {
			for _, where := range []string{"#hit-ratio strong", `#caches [data-label="Hit ratio"]`, `#members [data-label="Hit ratio"]`} {
				b.shows(where, `^(4[5-9]|5[0-4])[.\d]*%$`)
			}
			b.poll()
		}
		b.shows("#health", `^Healthy 1 member.* with no replica`)
	})
}

func TestUsersTextStaysTextAndValuesStayHidden(t *testing.T) {
	const (
		markup = `<img src=x onerror="console.log('ran')"></script>`
		key    = markup + "\xff\n"
		shown  = `"<img src=x onerror=\"console.log('ran')\"></script>\xff\n"`
		value  = "the value is never shown"
	)
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 2, func(cfg *shoal.Config) { cfg.Cluster, cfg.Name, cfg.Zone = markup, markup+cfg.Name, markup })
		users := declare(c, markup, shoal.CacheConfig{})[0]
		c.Net.Delay(c.Host(0), c.Host(1), 20*time.Millisecond)
		require.NoError(t, users.Set(t.Context(), key, value, shoal.WaitReplicas(1)))
		every(t, 100*time.Millisecond, func(ctx context.Context) { _, _ = users.Get(ctx, key) })
		b.open(dashboard.Handler(c.Node(1)))

		for _, list := range []string{"#hot", "#big", "#slow"} {
			b.shows(list, regexp.QuoteMeta(shown+" "+markup))
		}
		for _, where := range []string{"#cluster", "#changes", "#caches", "#members"} {
			b.shows(where, regexp.QuoteMeta(markup))
		}
		b.click("#caches button")
		b.shows("#scope-name", regexp.QuoteMeta(markup))
		b.click("#hot button")
		b.waitFor("#located", regexp.QuoteMeta(located(c.Node(1), key)))
		assert.Zero(t, eval[int](b, `document.querySelectorAll("img:not(header > img), main script").length`))
		assert.NotContains(t, eval[string](b, `document.documentElement.outerHTML`), value)
		b.inspect("markup")
	})
}

func TestEnterLocatesTheKeyThatHadTheFocusHoweverTheRowsChange(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 2)
		users := declare(c, "users", shoal.CacheConfig{})[0]
		read := func(key string, times int) {
			for range times {
				_, err := users.GetOrLoad(t.Context(), key, func(context.Context) (string, error) { return "v", nil })
				require.NoError(t, err)
			}
		}
		read("mine", 20)
		b.open(dashboard.Handler(c.Node(0)))
		b.focus("#hot button")
		for _, rivals := range []int{1, 12} { // the first moves its row, and the rest push it off the list
			for i := range rivals {
				read(fmt.Sprint("rival", i), 200)
			}
			b.poll()
			b.shows("#hot button", "^rival")
			b.press(kb.Enter)
			b.waitFor("#located", "^mine "+located(c.Node(0), "mine"))
			b.press(kb.Escape)
		}
		b.press(kb.Tab)
		b.poll()
		assert.NotContains(t, b.text("#hot"), "mine")
	})
}

func TestTheKeyboardIsEnough(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 3)
		shop(t, c, 0)
		time.Sleep(20 * time.Second)
		b.open(dashboard.Handler(c.Node(1)))
		// One event, as from a keyboard: press sends the character apart, where the page cannot cancel it.
		b.outside(func() error {
			_, err := chromedp.Call(b.ctx, input.DispatchKeyEvent, input.DispatchKeyEventParams{Type: "keyDown", Key: "/", Text: "/"})
			return err
		})
		b.press("a/b&c #1" + kb.Enter)
		b.waitFor("#located", located(c.Node(1), "a/b&c #1"))

		b.do(chromedp.KeyEvent(kb.Tab, chromedp.KeyModifiers(kb.ModifierShift)))
		b.press(kb.Home + kb.ArrowDown + kb.ArrowRight)
		b.shows("#readout", `^Slots 1040–1055: owned by node-\d, copied to node-\d`)

		b.press(strings.Repeat(kb.Tab, 3) + kb.Enter) // past the key box and its button
		b.poll()
		b.shows(":focus", "^node-0$")
		b.shows("#readout", "Large squares are owned by node-0")
		assert.Zero(t, b.squaresOf("node-1"))
		b.press(kb.Escape)
		assert.NotZero(t, b.squaresOf("node-1"))

		b.focus("#memory .area")
		b.press(kb.ArrowLeft)
		b.shows("#throughput .span", `^at \d\d:`)

		b.focus("#pause")
		b.press(kb.Enter)
		b.shows("#health", "^Paused The figures below are from")
		b.press(kb.Enter)
		b.waitFor("#verdict", "Healthy")
	})
}

func TestTheThemeFollowsTheSystemUntilOneIsChosen(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		const background = `getComputedStyle(document.body).backgroundColor`
		c := newCluster(t, 2)
		shop(t, c, 0)
		time.Sleep(20 * time.Second)
		b.open(dashboard.Handler(c.Node(0)))
		prefer := func(scheme, button string) string {
			b.outside(func() error {
				_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
					Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
				})
				return err
			})
			b.waitFor("#theme", button)
			return eval[string](b, background)
		}
		light := prefer("light", "Dark")
		assert.NotEqual(t, light, prefer("dark", "Light"))
		b.screenshot("dark")
		b.click("#theme")
		b.load(chromedp.Reload())
		assert.Equal(t, light, eval[string](b, background))
	})
}

func TestAFailedRequestIsExplainedInPlainWords(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 1)
		shop(t, c, 0)
		h := dashboard.Handler(c.Node(0))
		b.open(h)
		for status, words := range map[int]string{
			http.StatusBadGateway:   "or a proxy before it, answers with an error",
			http.StatusUnauthorized: "session seems to have ended",
			http.StatusOK:           "session seems to have ended", // a page to sign in on
		} {
			b.handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "raw words", status) })
			b.poll()
			b.shows("#health", "^Disconnected .*"+words+".* The figures below are from")
			b.click("#locate button")
			b.waitFor("#located", words)
			assert.NotContains(t, b.text("body"), "raw words")
		}
		b.inspect("disconnected")
		b.handler = h
		b.poll()
		b.shows("#verdict", "Healthy")
	})
}

func TestTwentyMembersFitAndEachHasItsColour(t *testing.T) {
	browse(t, func(t *testing.T, b *tab) {
		c := newCluster(t, 20)
		shop(t, c, 0)
		time.Sleep(10 * time.Second)
		b.open(dashboard.Handler(c.Node(7)))
		b.poll()
		b.shows("#health", `^Healthy 20 members in 3 zones`)
		b.shows("#changes", `^\S+ 20 members joined$`)
		b.shows("#members", `^.*(node-\d+ .* eu-west-1a Ready .*){7}(node-\d+ .* eu-west-1b Ready .*){7}`)
		for _, m := range c.Node(7).Members() {
			assert.Equal(t, m.Slots/16, b.squaresOf(m.Name), m.Name)
		}
		b.inspect("twenty")
	})
}
