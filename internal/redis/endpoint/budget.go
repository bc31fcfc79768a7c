package endpoint

import (
	"sync/atomic"
	"time"
)

const (
	// allowance is what a connection may keep in each of its buffers without a charge.
	allowance = 32 << 10
	// roomPatience is how long a connection waits for others to finish with their memory.
	roomPatience = 2 * time.Second
)

// budget bounds the memory that all clients hold together.
type budget struct {
	limit int64
	used  atomic.Int64
}

// account is one client's share of a budget.
type account struct {
	budget *budget
	held   atomic.Int64
}

// charge counts bytes whether they fit or not. A negative number gives them back.
func (a *account) charge(bytes int) {
	if bytes != 0 {
		a.held.Add(int64(bytes))
		a.budget.used.Add(int64(bytes))
	}
}

func (a *account) tryCharge(bytes int) bool {
	for b := a.budget; ; {
		if used := b.used.Load(); used+int64(bytes) > b.limit {
			return false
		} else if b.used.CompareAndSwap(used, used+int64(bytes)) {
			a.held.Add(int64(bytes))
			return true
		}
	}
}

// reserve charges bytes once they fit. If no room comes by itself, the clients that hold
// most are dropped, and it reports false if this one is next.
func (c *conn) reserve(bytes int) bool {
	for waited, nap := time.Duration(0), time.Millisecond; !c.account.tryCharge(bytes); waited, nap = waited+nap, min(2*nap, 16*time.Millisecond) {
		if c.account.held.Load()+int64(bytes) > c.s.budget.limit {
			return false
		}
		if waited >= roomPatience {
			if largest := c.s.shed(c); largest == c || largest == nil && waited >= 2*roomPatience {
				return false
			}
		}
		select {
		case <-time.After(nap):
		case <-c.ctx.Done():
			return false
		}
	}
	return true
}

// resize has the charge for one of the connection's buffers follow its size.
func (c *conn) resize(charged *int, size int) bool {
	due := max(0, size-allowance)
	if more := due - *charged; more <= 0 {
		c.account.charge(more)
	} else if !c.reserve(more) {
		return false
	}
	*charged = due
	return true
}

// shed drops the client that holds most, unless that is spared, and returns it.
func (s *Server) shed(spared *conn) (largest *conn) {
	var most int64
	for _, c := range s.clients() {
		if held := c.account.held.Load(); held > most && !c.spared() {
			largest, most = c, held
		}
	}
	if largest != nil && largest != spared {
		largest.drop(noRoom)
	}
	return largest
}

const noRoom = "all clients together have used up MaxBufferBytes, and it held the most"

// spared reports whether the client has asked not to be dropped for the sake of others.
func (c *conn) spared() bool {
	p, _ := c.snapshot()
	return p.noEvict
}
