package membership

import (
	"bytes"
	"context"
	"log/slog"
	"sync"
	"time"
)

const (
	warnEvery      = 5 * time.Minute // for each kind of warning
	debugPerSecond = 10

	// udpStrikes pings answered over TCP alone, with none over UDP between them,
	// are more than a lost packet.
	udpStrikes = 3
	maxStruck  = 1024
)

// logger keeps the log quiet. It is memberlist's log too, whose errors are
// mostly stray traffic and peers that have gone, and so pass as debug lines.
type logger struct {
	ctx context.Context // nothing is logged after its end
	out *slog.Logger

	mu         sync.Mutex
	warned     map[string]time.Time // by message, of which there are few
	second     time.Time
	lines      int            // debug lines in that second
	strikes    int            // against any peers
	struck     map[string]int // against each peer
	udpBlocked bool
}

func newLogger(ctx context.Context, out *slog.Logger) *logger {
	if out == nil {
		out = slog.Default()
	}
	return &logger{ctx: ctx, out: out, warned: make(map[string]time.Time), struck: make(map[string]int)}
}

// warn logs msg, which must be a constant, unless it did so lately.
func (l *logger) warn(msg string, args ...any) {
	l.mu.Lock()
	last, ok := l.warned[msg]
	due := !ok || time.Since(last) >= warnEvery
	if due {
		l.warned[msg] = time.Now()
	}
	l.mu.Unlock()
	if due && l.ctx.Err() == nil {
		l.out.Warn(msg, args...)
	}
}

// Write takes one line from memberlist.
func (l *logger) Write(line []byte) (int, error) {
	if l.ctx.Err() != nil {
		return len(line), nil
	}
	if rest, ok := bytes.CutPrefix(line, []byte("[WARN] memberlist: Was able to connect to ")); ok {
		name, _, _ := bytes.Cut(rest, []byte(" "))
		if l.strike(string(name)) {
			l.out.Warn("shoal: peers answer over TCP but not over UDP; the cluster works, but finds new members more slowly; open the port for UDP too")
		}
	} else if l.out.Enabled(l.ctx, slog.LevelDebug) && l.allowDebug() {
		l.out.Debug("shoal: gossip", "line", string(bytes.TrimSpace(line)))
	}
	return len(line), nil
}

func (l *logger) allowDebug() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.second) >= time.Second {
		l.second, l.lines = time.Now(), 0
	}
	l.lines++
	return l.lines <= debugPerSecond
}

// strike notes a ping that only TCP carried. It returns true at most once.
func (l *logger) strike(name string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.udpBlocked {
		return false
	}
	if len(l.struck) >= maxStruck {
		clear(l.struck)
	}
	l.strikes++
	l.struck[name]++
	l.udpBlocked = max(l.strikes, l.struck[name]) >= udpStrikes
	return l.udpBlocked
}

func (l *logger) udpWorks(name string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.strikes = 0
	delete(l.struck, name)
}
