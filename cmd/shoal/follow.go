package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/redis/migrate"
	"github.com/shoalcache/shoal/internal/redis/resp"
)

// sourceFlags says how to reach the Redis that is to be followed.
type sourceFlags struct {
	console            *console
	url, ca, cert, key string
	timeout            time.Duration
}

func (c *console) sourceFlags() *sourceFlags {
	s := &sourceFlags{console: c}
	c.flags.StringVar(&s.url, "follow", "", "the `URL` of a Redis to follow: redis://[user:password@]host:port, or rediss:// for TLS. The password may be in $SHOAL_FOLLOW_PASSWORD")
	c.flags.StringVar(&s.ca, "follow-ca", "", "a PEM `file` of the authorities to trust for that Redis, in place of the system's")
	c.flags.StringVar(&s.cert, "follow-cert", "", "a PEM `file` with a client certificate for that Redis")
	c.flags.StringVar(&s.key, "follow-key", "", "a PEM `file` with that certificate's key")
	c.flags.DurationVar(&s.timeout, "follow-timeout", time.Minute, "how long that Redis may be silent before it is dialled again; keep it above its repl-ping-replica-period")
	return s
}

func (s *sourceFlags) options() (addr string, o resp.Options, err error) {
	text := strings.TrimSpace(s.url)
	if !strings.Contains(text, "://") {
		text = "redis://" + text
	}
	u, err := url.Parse(text)
	switch {
	case err != nil || u.Scheme != "redis" && u.Scheme != "rediss" || u.Hostname() == "" || u.RawQuery != "" || u.Fragment != "":
		return "", o, usageError("--follow is not an address; use a URL such as redis://:password@host:6379, with the password percent-encoded")
	case strings.Trim(u.Path, "/") != "" && u.Path != "/0":
		return "", o, usageError("--follow names a database, but a replica gets them all; choose among them with --db")
	case (s.cert == "") != (s.key == ""):
		return "", o, usageError("--follow-cert and --follow-key go together; give both")
	case s.timeout < time.Millisecond:
		return "", o, usageError("--follow-timeout is %v; use 1ms or more", s.timeout)
	}
	password, hasPassword := u.User.Password()
	o = resp.Options{User: u.User.Username(), Password: cmp.Or(password, s.console.getenv("SHOAL_FOLLOW_PASSWORD")), Timeout: s.timeout}
	if !hasPassword && o.Password == "" { // redis-cli takes a word alone for the password too
		o.User, o.Password = "", o.User
	} else if o.User == "default" { // which releases before 6 would refuse
		o.User = ""
	}
	if u.Scheme == "rediss" || s.ca != "" || s.cert != "" {
		o.TLS = &tls.Config{MinVersion: tls.VersionTLS12}
		if o.TLS.RootCAs, err = loadAuthorities("follow-ca", s.ca); err == nil && s.cert != "" {
			o.TLS.Certificates = make([]tls.Certificate, 1)
			if o.TLS.Certificates[0], err = tls.LoadX509KeyPair(s.cert, s.key); err != nil {
				err = usageError("--follow-cert and --follow-key: %w", err)
			}
		}
	}
	return net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "6379")), o, err
}

// lagDisplay shows the progress of the snapshots, and after them the lag. On a terminal
// that is a line which is drawn over. Elsewhere it is a line on stdout for each change.
type lagDisplay struct {
	console *console
	counts  *migrate.Counts

	mu      sync.Mutex
	loading *progress // nil while there is no snapshot to load
	line    string
	shown   time.Time
	drawn   int
}

func (d *lagDisplay) loaded(bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.loading != nil {
		d.loading.keys.Add(1)
		d.loading.done.Store(d.loading.bytes.Add(bytes))
	}
}

func (d *lagDisplay) note(format string, args ...any) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.erase(); d.loading != nil {
		d.loading.note(format, args...)
	} else {
		d.console.eprintf(format+"\n", args...)
	}
}

func (d *lagDisplay) erase() {
	if d.drawn > 0 {
		d.console.eprintf("\r%*s\r", d.drawn, "")
		d.drawn = 0
	}
}

func (d *lagDisplay) endLoading() {
	if d.loading != nil {
		d.loading.stop()
		d.loading = nil
	}
}

func (d *lagDisplay) stop() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.endLoading()
	d.erase()
}

func (d *lagDisplay) report(s migrate.Status) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if s.Loading > 0 {
		if d.erase(); d.loading == nil {
			d.loading, d.line = d.console.progress("loading Redis's snapshot", 0), ""
		}
		return
	}
	d.endLoading()
	line := fmt.Sprintf("lag %s, %v", count(s.Bytes, "byte"), s.Lag.Round(time.Millisecond))
	if s.Away > 0 {
		line = fmt.Sprintf("lag unknown: %d of %d primaries out of reach", s.Away, s.Primaries)
	} else if s.InSync() {
		line += ", in sync"
	}
	line += "; " + count(d.counts.Commands.Load(), "command") + " so far"
	if columns := d.console.columns(); columns > 0 {
		line = line[:min(len(line), columns-1)]
		d.console.eprintf("\r%-*s", min(d.drawn, columns-1), line)
		d.drawn = len(line)
	} else if since := time.Since(d.shown); line != d.line && since >= time.Second || since >= 5*time.Second {
		d.console.printf("%s\n", line)
		d.line, d.shown = line, time.Now()
	}
}

func (c *console) follow(ctx context.Context, f *migrate.Follower) error {
	d := &lagDisplay{console: c, counts: &f.Counts}
	f.Note, f.Progress, f.Report = d.note, d.loaded, d.report
	err := f.Run(ctx)
	if d.stop(); err == nil || f.Counts.Stored.Load()+f.Counts.Commands.Load() > 0 {
		c.printf("imported %s%s\napplied %s, and copied %s whole for those that could not be sent on\n",
			count(f.Counts.Stored.Load(), "key"), otherCounts(&f.Counts), count(f.Counts.Commands.Load(), "command"), count(f.Counts.Copied.Load(), "key"))
	}
	return err
}
