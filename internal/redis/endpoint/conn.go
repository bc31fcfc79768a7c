package endpoint

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/internal/redis/router"
)

const (
	// Past softUnread bytes of replies a client's next commands wait while it is reading.
	// Past maxUnread they wait in any case, for stallLimit at most.
	softUnread = 1 << 20
	maxUnread  = 64 << 20
	stallLimit = 30 * time.Second

	loginLimit = time.Minute

	// In a shutdown, a connection ends between two requests once it has been quiet for
	// drainQuiet, or drainLimit has passed.
	drainQuiet = 25 * time.Millisecond
	drainLimit = 250 * time.Millisecond
	// lingerLimit is the time that a client gets to see its last replies. Closing a
	// socket that has unread input would destroy them.
	lingerLimit = 250 * time.Millisecond
)

// access is what a client may do.
type access uint8

const (
	guest access = iota
	readOnly
	readWrite
)

// profile is what others may see of a connection. Its own goroutine changes it under
// conn.mu, and reads it with no lock.
type profile struct {
	name, library, version string
	db                     database
	access                 access
	resp3                  bool
	noEvict, readsReplicas bool
	monitoring, paused     bool
	broadcast              bool
	redirect               int64 // of invalidations: a client's id, 0 for none, or -1 if it is not tracking
	subscribed             [families]int
	queued                 int // commands, or -1 outside a transaction
	queuedBytes            int
	unparsed, inputFree    int // bytes of the input's buffer, after its last read
	replyRoom              int
}

// conn is one client. Its fields belong to its goroutine, unless they say otherwise.
type conn struct {
	resp.Writer // the replies that have yet to be flushed

	s       *Server
	id      int64
	opened  time.Duration
	raw     net.Conn
	socket  net.Conn        // raw, or TLS over it
	ctx     context.Context // ends with the connection
	cancel  context.CancelFunc
	account account
	in      input
	out     outbox

	replyAt      int // where in B the running command's reply starts
	replyCharged int
	stalledAt    int64 // out.sent when the client was last found not to be reading
	closing      bool  // once the replies have been sent
	waited       bool  // pushes have been let through during the running command
	mute         muting
	now          time.Duration // when the last command ended
	tally        tally

	data  *router.Session
	tx    transaction
	subs  subscriptions
	track tracker

	lastCommand atomic.Pointer[entry]
	lastActive  atomic.Int64
	left        atomic.Bool // it is sent nothing more

	mu sync.Mutex
	profile
	unblock context.CancelCauseFunc // set while it is blocked
}

func (s *Server) newConn(raw net.Conn) *conn {
	c := &conn{s: s, id: s.lastID.Add(1), opened: s.uptime(), raw: raw, socket: raw, stalledAt: -1}
	if s.cfg.TLS != nil {
		c.socket = tls.Server(raw, s.cfg.TLS)
	}
	c.ctx, c.cancel = context.WithCancel(s.ctx)
	c.account.budget, c.Grow = &s.budget, c.growReply
	read, direct := directly(c.socket)
	c.in.read = read
	c.out = outbox{conn: c.socket, direct: direct, account: &c.account, written: &s.counts.written, fail: c.kill, progress: make(chan struct{}, 1)}
	c.in.Limits = resp.Limits{Args: maxArgs, Bulk: s.cfg.MaxRequestBytes, Bytes: s.cfg.MaxRequestBytes}
	c.lastActive.Store(int64(c.opened))
	c.db, c.queued, c.redirect = firstDatabase, -1, -1
	c.data = s.router.NewSession()
	c.data.Block = c.block
	c.logOut()
	return c
}

// edit changes the profile.
func (c *conn) edit(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
}

// snapshot is for other goroutines.
func (c *conn) snapshot() (p profile, blocked bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.profile, c.unblock != nil
}

// kill ends the connection at once. Any goroutine may call it.
func (c *conn) kill() {
	c.cancel()
	if secure, ok := c.raw.(*tls.Conn); ok { // whose Close would wait to say goodbye
		_ = secure.NetConn().Close()
	} else {
		_ = c.raw.Close()
	}
}

// drop is kill for a reason that an operator should hear of.
func (c *conn) drop(why string) {
	if c.ctx.Err() == nil {
		c.s.counts.dropped.Add(1)
		c.s.warn("shoalredis: a client was disconnected, because "+why, "client", addrText(c.raw.RemoteAddr()))
		c.kill()
	}
}

// contain, when deferred, keeps a panic from ending more than the connection.
func (c *conn) contain() {
	if cause := recover(); cause != nil {
		c.s.log.Error("shoalredis: a client was disconnected by a fault in shoal; please report it", "panic", cause, "stack", string(debug.Stack()))
		c.kill()
	}
}

// push sends what answers no request. Any goroutine may call it, and it does not wait.
func (c *conn) push(b []byte) {
	if !c.out.push(b) {
		c.drop("it had left 32 MiB of messages unread")
	} else if b := &c.s.budget; b.used.Load() > b.limit && c.out.queued.Load() > allowance {
		c.s.shed(nil)
	}
}

func (c *conn) serve() {
	defer c.contain()
	defer c.release()
	err := c.fill(false)
	for err == nil && !c.closing {
		if err = c.answer(); err == nil && !c.closing {
			err = c.await()
		}
	}
	if fault := resp.ProtocolError(""); errors.As(err, &fault) {
		c.Error(fault.Error())
	}
	c.left.Store(true)
	c.leave()
	if c.flush(false); c.awaitReader(0, stallLimit) && !errors.Is(err, io.EOF) {
		c.linger()
	}
}

// answer runs the requests that have arrived, and sends their replies in one write.
func (c *conn) answer() error {
	in := &c.in
	c.out.beginAnswer()
	c.now = c.s.uptime()
	c.lastActive.Store(int64(c.now))
	c.edit(func() { c.unparsed, c.inputFree, c.replyRoom = in.end-in.start, len(in.buf)-in.end, cap(c.B) })
	in.Bulk = int(min(c.s.settings.maxBulk.Load(), int64(in.Bytes)))
	for !c.closing && c.ctx.Err() == nil {
		args, n, err := in.Next(in.buf[in.start:in.end])
		if err != nil {
			return err
		} else if n == 0 {
			break
		}
		if in.start += n; len(args) > 0 && !c.executeSeries(args, in.start-n) {
			c.execute(args)
		}
		if c.B = c.out.takeHeld(c.B); len(c.B) > allowance/2 {
			c.flush(true)
		}
	}
	c.flush(false)
	return c.ctx.Err()
}

// await reads more input. It gives an error if the connection is to end.
func (c *conn) await() error {
	for {
		resting := false
		if began := c.s.drainBegan.Load(); began != 0 {
			var deadline time.Time
			if resting = c.in.start == c.in.end && c.queued < 0 && !c.watching(); resting {
				if c.s.uptime()-time.Duration(began) > drainLimit {
					return errShutdown
				}
				deadline = time.Now().Add(drainQuiet)
			}
			_ = c.socket.SetReadDeadline(deadline) // if it is closed, the read says so
		}
		err := c.fill(false)
		if err == nil || resting || c.access == guest || c.s.drainBegan.Load() == 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}
}

var errShutdown = errors.New("the server is shutting down")

// flush sends the replies so far. more is as in [outbox.answer].
func (c *conn) flush(more bool) {
	c.tally.report(c)
	if kept := c.out.answer(c.B, more); kept || cap(c.B) > allowance {
		c.B = nil
		c.resize(&c.replyCharged, 0)
	}
	if c.B, c.replyAt = c.B[:0], 0; c.out.queued.Load() > allowance {
		c.pace()
		c.now = c.s.uptime()
	}
}

// pace keeps a client from asking for more than it reads.
func (c *conn) pace() {
	const reading = 50 * time.Millisecond
	if c.out.sent.Load() != c.stalledAt && !c.awaitReader(softUnread, reading) {
		c.stalledAt = c.out.sent.Load()
	}
	switch {
	case c.access == guest:
		c.drop("it read no replies, and had not logged in")
	case !c.awaitReader(min(maxUnread, c.s.budget.limit/4), stallLimit):
		c.drop("it had stopped reading its replies")
	case c.out.queued.Load() > allowance && !c.reserve(0):
		c.drop(noRoom)
	}
}

// awaitReader waits until no more than bytes are queued, unless none leave for patience.
func (c *conn) awaitReader(bytes int64, patience time.Duration) bool {
	for c.out.queued.Load() > bytes {
		select {
		case <-c.out.progress:
		case <-time.After(patience):
			return false
		case <-c.ctx.Done():
			return false
		}
	}
	return true
}

// growReply makes room for a reply, or ends its command.
func (c *conn) growReply(w *resp.Writer, need int) {
	most := int(min(c.s.budget.limit/2, 1<<29))
	if need <= allowance {
		return
	}
	size := max(need+64, min(2*cap(w.B), most))
	if need > most || !c.resize(&c.replyCharged, size) {
		if c.lastCommand.Load().Has(command.Write|command.MayReplicate) || c.tx.running { // an error would say that nothing was done
			c.drop(noRoom)
		}
		panic(command.Errorf("ERR there is no room for a reply of %d bytes or more within MaxBufferBytes; ask for less at once", need-c.replyAt))
	}
	w.B = append(make([]byte, 0, size), w.B...)
}

func (c *conn) linger() {
	if half, ok := c.socket.(interface{ CloseWrite() error }); ok && c.ctx.Err() == nil {
		_ = c.socket.SetDeadline(time.Now().Add(lingerLimit))
		if half.CloseWrite() == nil {
			_, _ = io.Copy(io.Discard, c.socket)
		}
	}
}

// leave ends all that would send the client more.
func (c *conn) leave() {
	c.discard()
	c.stopTracking()
	c.stopMonitoring()
	c.unsubscribeAll()
}

// gone may be called by any goroutine.
func (c *conn) gone() bool { return c.left.Load() || c.ctx.Err() != nil }

func (c *conn) release() {
	defer c.s.forget(c)
	c.kill()
	c.leave()
	c.out.close()
	c.tally.report(c)
	c.account.charge(int(-c.account.held.Load()))
}

func addrText(addr net.Addr) string {
	if addr == nil {
		return "?"
	}
	return addr.String()
}
