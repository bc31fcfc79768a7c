package main

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// progress shows long work on stderr: as a bar on a terminal, and elsewhere as a line
// at the start and every few seconds. Any goroutine may add to its counters.
type progress struct {
	// done goes towards the total, in any unit. keys and bytes are shown as they are.
	done, keys, bytes atomic.Int64

	console *console
	doing   string
	total   int64
	began   time.Time
	timer   *time.Timer

	mu    sync.Mutex
	drawn int // columns of the bar that is on the screen
	over  bool
}

// progress starts a display, which stop ends. doing is as in "backing up", and total
// is zero if it is not known.
func (c *console) progress(doing string, total int64) *progress {
	p := &progress{console: c, doing: doing, total: total, began: time.Now()}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.timer = time.AfterFunc(p.show(), func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if !p.over {
			p.timer.Reset(p.show())
		}
	})
	return p
}

// show returns the time until the next call is due.
func (p *progress) show() time.Duration {
	counts := count(p.keys.Load(), "key") + ", " + size(p.bytes.Load())
	share := min(float64(p.done.Load())/float64(max(p.total, 1)), 1)
	if p.total > 0 {
		counts = fmt.Sprintf("%.0f%%, %s", 100*share, counts)
	}
	columns := p.console.columns()
	if columns == 0 {
		p.console.eprintf("%s: %s\n", p.doing, counts)
		return 2 * time.Second
	}
	line := p.doing + " " + counts
	if width := min(columns-len(p.doing)-42, 40); p.total > 0 && width >= 5 {
		filled := int(share * float64(width))
		line = fmt.Sprintf("%s [%s%s] %s", p.doing, strings.Repeat("#", filled), strings.Repeat("-", width-filled), counts)
	}
	line = line[:min(len(line), columns-1)] // a line that wraps could not be drawn over
	p.console.eprintf("\r%-*s", min(p.drawn, columns-1), line)
	p.drawn = len(line)
	return 100 * time.Millisecond
}

func (p *progress) erase() {
	if p.drawn > 0 {
		p.console.eprintf("\r%*s\r", p.drawn, "")
		p.drawn = 0
	}
}

// note prints a line that stays.
func (p *progress) note(format string, args ...any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.erase()
	p.console.eprintf(format+"\n", args...)
}

// stop takes the display away, and returns how long the work took. It may be called twice.
func (p *progress) stop() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.over = true
	p.timer.Stop()
	p.erase()
	return time.Since(p.began).Round(time.Millisecond)
}

// count returns "1 key" or "12,000 keys".
func count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return number(n) + " " + noun
}

func number(n int64) string {
	s := strconv.FormatInt(n, 10)
	for i := len(s) - 3; i > 0 && s[i-1] != '-'; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

func size(bytes int64) string {
	if bytes < 1<<10 {
		return fmt.Sprintf("%d B", bytes)
	}
	n, unit := float64(bytes)/(1<<10), 0
	for ; n >= 1<<10; unit++ {
		n /= 1 << 10
	}
	return fmt.Sprintf("%.1f %ciB", n, "KMGTPE"[unit])
}
