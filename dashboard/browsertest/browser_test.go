// Package browsertest drives the dashboard of real clusters in Chromium. It is a
// module of its own, so that chromedp stays out of the go.sum of shoal's users.
//
// The browser is $CHROMIUM, or else is looked for on PATH. With none, the tests are
// skipped, unless $CI is set. Set $SCREENSHOTS to a directory to keep pictures.
//
// A test and its cluster run in a synctest bubble, so minutes of history take moments
// and a busy machine changes no outcome. The browser is outside it. The page's polls are
// held until the test answers them, and a second of the cluster's time passes for each.
package browsertest

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	patience  = 3 * time.Minute // of real time, for one test
	mostPolls = 60              // for one wait
	path      = "/ops/cache"

	// hurry has the page poll as soon as it can, and wait for as long as a poll is held.
	hurry = `{
		const after = setTimeout;
		window.setTimeout = (f) => after(f, 0);
		AbortSignal.timeout = () => new AbortController().signal;
	}`
)

// chromium is the browser that all the tests share, or nil if there is none.
var chromium context.Context

func TestMain(m *testing.M) {
	for _, name := range []string{os.Getenv("CHROMIUM"), "chromium", "chromium-browser", "google-chrome"} {
		if program, err := exec.LookPath(name); err == nil {
			defer launch(program)()
			break
		}
	}
	m.Run()
}

func launch(program string) (stop func()) {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(program),
		chromedp.WSURLReadTimeout(patience),
		chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	)
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox) // Chromium will not start as root otherwise
	}
	ctx, release := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, cancel := chromedp.NewContext(ctx)
	chromium = ctx
	return func() { cancel(); release() }
}

// tab has one page open. Its test fails if the page throws, breaks its content
// security policy, or asks another host for anything.
type tab struct {
	t       *testing.T
	handler http.Handler // a test may replace it
	held    *request     // the poll that the page is waiting for

	// These belong outside the bubble, so its clock stands still while it waits for them.
	ctx      context.Context
	expired  chan struct{}
	url      string
	requests chan *request
	jobs     chan func() error
	results  chan error
}

type request struct {
	target string
	answer chan *httptest.ResponseRecorder
}

// browse runs test in a bubble, with a tab of its own.
func browse(t *testing.T, test func(t *testing.T, b *tab)) {
	if chromium == nil {
		const advice = "no browser: install Chromium, or set CHROMIUM to its path"
		require.Empty(t, os.Getenv("CI"), advice)
		t.Skip(advice)
	}
	require.NoError(t, chromedp.Do(chromium)) // starts it
	b := &tab{expired: make(chan struct{}), requests: make(chan *request), jobs: make(chan func() error), results: make(chan error)}
	server := httptest.NewServer(http.HandlerFunc(b.relay))
	defer server.Close()
	var running sync.WaitGroup
	defer running.Wait()
	defer close(b.jobs)
	ctx, closeTab := chromedp.NewContext(chromium)
	defer closeTab()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	context.AfterFunc(ctx, func() { close(b.expired) })
	b.ctx, b.url = ctx, server.URL+path

	messages := chromedp.Console(ctx)
	running.Go(func() {
		for m, err := range messages {
			if err != nil {
				return
			}
			assert.Regexp(t, "status of (401|502)", m.Text, "only a request that a test fails on purpose may be logged")
		}
	})
	running.Go(func() {
		for job := range b.jobs {
			b.results <- job()
		}
	})
	require.NoError(t, chromedp.Listen(ctx, func(event any) {
		if sent, ok := event.(*network.EventRequestWillBeSent); ok {
			url := sent.Request.URL
			assert.True(t, strings.HasPrefix(url, b.url) || strings.HasPrefix(url, "data:"), url)
		}
	}))
	_, err := chromedp.Call(ctx, page.AddScriptToEvaluateOnNewDocument, page.AddScriptToEvaluateOnNewDocumentParams{Source: hurry})
	require.NoError(t, err)
	synctest.Test(t, func(t *testing.T) {
		b.t = t
		time.Sleep(14 * time.Hour) // a bubble begins at midnight
		test(t, b)
	})
}

// relay passes a request into the bubble, and its answer out.
func (b *tab) relay(w http.ResponseWriter, r *http.Request) {
	q := &request{r.RequestURI, make(chan *httptest.ResponseRecorder, 1)}
	for requests := b.requests; ; requests = nil {
		select {
		case requests <- q:
		case a := <-q.answer:
			maps.Copy(w.Header(), a.Header())
			w.WriteHeader(a.Code)
			_, _ = w.Write(a.Body.Bytes()) // the page may have gone
			return
		case <-r.Context().Done():
			return
		case <-b.expired:
			return
		}
	}
}

// receive holds a poll, and answers anything else.
func (b *tab) receive(q *request) {
	if strings.HasSuffix(q.target, "format=json") {
		b.held = q
	} else {
		b.answer(q)
	}
}

func (b *tab) answer(q *request) {
	w := httptest.NewRecorder()
	b.handler.ServeHTTP(w, httptest.NewRequestWithContext(b.t.Context(), http.MethodGet, q.target, nil))
	q.answer <- w
}

func (b *tab) awaitPoll() {
	b.t.Helper()
	for b.held == nil {
		select {
		case q := <-b.requests:
			b.receive(q)
		case <-b.expired:
			require.FailNow(b.t, "the page has stopped polling")
		}
	}
}

// poll lets a second pass and answers the page. It returns when that has been drawn.
func (b *tab) poll() {
	b.t.Helper()
	b.awaitPoll()
	time.Sleep(time.Second)
	b.answer(b.held)
	b.held = nil
	b.awaitPoll()
}

// outside runs a job that talks to the browser.
func (b *tab) outside(job func() error) {
	b.t.Helper()
	b.jobs <- job
	for {
		select {
		case q := <-b.requests:
			b.receive(q)
		case err := <-b.results:
			require.NoError(b.t, err)
			return
		}
	}
}

// open loads a page that has seen nothing yet, and gives it one answer.
func (b *tab) open(h http.Handler) {
	b.t.Helper()
	b.handler = h
	b.load(laptop.emulate(), chromedp.Navigate(b.url))
}

func (b *tab) load(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	b.held = nil
	b.do(steps...)
	b.poll()
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	b.outside(func() error { return chromedp.Do(b.ctx, steps...) })
}

func run[T any](b *tab, a chromedp.Action[T]) (v T) {
	b.t.Helper()
	b.outside(func() (err error) {
		v, err = chromedp.Run(b.ctx, a)
		return err
	})
	return v
}

func eval[T any](b *tab, format string, args ...any) T {
	b.t.Helper()
	return run(b, chromedp.Evaluate[T](fmt.Sprintf(format, args...)))
}

func (b *tab) press(keys string) {
	b.t.Helper()
	b.do(chromedp.KeyEvent(keys))
}

func (b *tab) click(selector string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

func (b *tab) focus(selector string) {
	b.t.Helper()
	eval[bool](b, `document.querySelector(%q).focus(), true`, selector)
}

// text returns what can be seen of the element at selector, with single spaces.
func (b *tab) text(selector string) string {
	b.t.Helper()
	return eval[string](b, `{
		const e = document.querySelector(%q);
		e?.checkVisibility() ? e.innerText.replace(/\s+/g, " ").trim() : "";
	}`, selector)
}

// shows checks that the element at selector matches pattern now.
func (b *tab) shows(selector, pattern string) {
	b.t.Helper()
	assert.Regexp(b.t, pattern, b.text(selector), selector)
}

// waitFor answers polls until it does.
func (b *tab) waitFor(selector, pattern string) {
	b.t.Helper()
	for polls := 0; !regexp.MustCompile(pattern).MatchString(b.text(selector)); polls++ {
		require.Less(b.t, polls, mostPolls, "%s is %q, not %s", selector, b.text(selector), pattern)
		b.poll()
	}
}
