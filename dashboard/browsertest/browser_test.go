// Package browsertest drives the dashboard of real clusters in Chromium. It is a
// module of its own, so that chromedp stays out of the go.sum of shoal's users.
//
// The browser is $CHROMIUM, or else is looked for on PATH. With none, the tests are
// skipped, unless $CI is set. Set $SCREENSHOTS to a directory to keep pictures.
package browsertest

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const patience = 30 * time.Second

// tab is a browser with one page open. Its test fails if the page throws, breaks
// its content security policy, or asks another host for anything.
type tab struct {
	t   *testing.T
	ctx context.Context
}

func findBrowser(t *testing.T) string {
	for _, name := range []string{os.Getenv("CHROMIUM"), "chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	const advice = "no browser: install Chromium, or set CHROMIUM to its path"
	require.Empty(t, os.Getenv("CI"), advice)
	t.Skip(advice)
	return ""
}

// open serves h on loopback and loads path from it.
func open(t *testing.T, h http.Handler, path string) *tab {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(findBrowser(t)),
		chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	)
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox) // Chromium will not start as root otherwise
	}
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	ctx, cancel := context.WithTimeout(context.Background(), 4*patience)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)

	messages, watched := chromedp.Console(ctx), make(chan struct{})
	t.Cleanup(func() { cancel(); <-watched })
	go func() {
		defer close(watched)
		for m, err := range messages {
			if err != nil {
				return
			}
			assert.Contains(t, m.Text, "status of 502", "only a request that a test fails on purpose may be logged")
		}
	}()
	require.NoError(t, chromedp.Listen(ctx, func(event any) {
		if sent, ok := event.(*network.EventRequestWillBeSent); ok {
			url := sent.Request.URL
			assert.True(t, strings.HasPrefix(url, server.URL+path) || strings.HasPrefix(url, "data:"), url)
		}
	}))

	b := &tab{t, ctx}
	b.do(chromedp.EmulateViewport(1360, 900), chromedp.Navigate(server.URL+path))
	return b
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	require.NoError(b.t, chromedp.Do(b.ctx, steps...))
}

func (b *tab) press(keys string) {
	b.t.Helper()
	b.do(chromedp.KeyEvent(keys))
}

func eval[T any](b *tab, expression string) T {
	b.t.Helper()
	v, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](expression))
	require.NoError(b.t, err)
	return v
}

func textOf(selector string) string {
	return fmt.Sprintf("document.querySelector(%q)?.textContent ?? ''", selector)
}

// waitFor waits until the text of the element at selector matches pattern.
func (b *tab) waitFor(selector, pattern string) {
	b.t.Helper()
	require.EventuallyWithT(b.t, func(c *assert.CollectT) {
		text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](textOf(selector)))
		require.NoError(c, err)
		assert.Regexp(c, pattern, text, selector)
	}, patience, 50*time.Millisecond)
}

// waitUntil waits until a JavaScript expression is true.
func (b *tab) waitUntil(expression string) {
	b.t.Helper()
	require.Eventually(b.t, func() bool {
		ok, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](expression))
		return err == nil && ok
	}, patience, 50*time.Millisecond, expression)
}

// squaresOf counts the squares of the map that are filled with a member's colour.
func (b *tab) squaresOf(member string) int {
	b.t.Helper()
	return eval[int](b, fmt.Sprintf(`{
		const map = document.getElementById("map"), size = map.width / 64;
		const want = getComputedStyle(document.querySelector('[data-member=%q] .swatch')).backgroundColor;
		const copy = new OffscreenCanvas(map.width, map.height).getContext("2d");
		copy.drawImage(map, 0, 0);
		const pixels = copy.getImageData(0, 0, map.width, map.height).data;
		let found = 0;
		for (let i = 0; i < 1024; i++) {
			const at = 4 * (Math.floor((Math.floor(i / 64) + 0.27) * size) * map.width + Math.floor((i %% 64 + 0.27) * size));
			if ("rgb(" + pixels.slice(at, at + 3).join(", ") + ")" === want) found++;
		}
		found;
	}`, member))
}

func (b *tab) screenshot(name string) {
	b.t.Helper()
	dir := os.Getenv("SCREENSHOTS")
	if dir == "" {
		return
	}
	png, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
	require.NoError(b.t, err)
	require.NoError(b.t, os.WriteFile(filepath.Join(dir, name+".png"), png, 0o600))
}
