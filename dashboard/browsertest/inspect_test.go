package browsertest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// screen is what a browser leaves of one for the page.
type screen struct{ width, height int64 }

var laptop, phone = screen{1280, 720}, screen{390, 740}

func (s screen) emulate() chromedp.Action[chromedp.Void] {
	return chromedp.EmulateViewport(s.width, s.height)
}

// inspect holds the page, as it stands, to what every state must meet on both screens.
func (b *tab) inspect(state string) {
	b.t.Helper()
	for _, s := range []screen{phone, laptop} {
		name := fmt.Sprint(state, "-", s.width)
		b.do(s.emulate())
		eval[bool](b, `document.activeElement.blur(), scrollTo(0, 0), true`)
		b.screenshot(name)
		assert.Empty(b.t, b.overflowing(), name)
		assert.Empty(b.t, b.belowTheFold("#health", "#changes li", "#caches .budget"), name)
		assert.NotRegexp(b.t, `undefined|NaN|null|Infinity|\[object|shoal:|context deadline|Failed to fetch|TypeError`, b.text("body"), name)
		assert.Empty(b.t, b.missedByTab(), name)
	}
}

func (b *tab) overflowing() []string {
	b.t.Helper()
	return eval[[]string](b, `[document.documentElement, ...document.querySelectorAll("#health, .card, .table")]
		.filter((e) => e.scrollWidth > e.clientWidth).map((e) => e.id || e.textContent.slice(0, 40))`)
}

// belowTheFold returns the selectors whose first element is drawn, but not on the first screen.
func (b *tab) belowTheFold(selectors ...string) []string {
	b.t.Helper()
	return eval[[]string](b, `%q.split("\n").filter((s) => document.querySelector(s)?.getBoundingClientRect().bottom + scrollY > innerHeight)`,
		strings.Join(selectors, "\n"))
}

// missedByTab goes through the page with Tab, and returns the controls that did not get a focus that can be seen.
func (b *tab) missedByTab() []string {
	b.t.Helper()
	controls := eval[int](b, `{
		const all = [...document.querySelectorAll("a, button, input, [tabindex]")].filter((e) => e.checkVisibility());
		window.missed = new Set(all.slice(1));
		all[0].focus();
		document.onkeyup = ({ target }) => getComputedStyle(target).outlineStyle !== "none" && missed.delete(target);
		missed.size;
	}`)
	b.press(strings.Repeat(kb.Tab, controls))
	return eval[[]string](b, `document.activeElement.blur(), scrollTo(0, 0), [...missed].map((e) => e.outerHTML.slice(0, 80))`)
}

// panels lists the ids of those that are shown.
func (b *tab) panels() []string {
	b.t.Helper()
	return eval[[]string](b, `[...document.querySelectorAll("#panels > section")].map((e) => e.id)`)
}

// squaresOf counts the squares of the map that are filled with a member's colour.
func (b *tab) squaresOf(member string) int {
	b.t.Helper()
	return eval[int](b, `{
		const map = document.getElementById("map"), columns = map.width > map.height ? 64 : 32, size = map.width / columns;
		const want = getComputedStyle(document.querySelector('[data-member=%q] .swatch')).backgroundColor;
		const copy = new OffscreenCanvas(map.width, map.height).getContext("2d");
		copy.drawImage(map, 0, 0);
		const pixels = copy.getImageData(0, 0, map.width, map.height).data;
		let found = 0;
		for (let i = 0; i < 1024; i++) {
			const at = 4 * (Math.floor((Math.floor(i / columns) + 0.27) * size) * map.width + Math.floor((i %% columns + 0.27) * size));
			if ("rgb(" + pixels.slice(at, at + 3).join(", ") + ")" === want) found++;
		}
		found;
	}`, member)
}

func (b *tab) screenshot(name string) {
	b.t.Helper()
	if dir := os.Getenv("SCREENSHOTS"); dir != "" {
		require.NoError(b.t, os.WriteFile(filepath.Join(dir, name+".png"), run(b, chromedp.FullScreenshot(100)), 0o600))
	}
}
