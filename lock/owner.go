package lock

import (
	"errors"
	"fmt"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/addon"
)

// This file is what runs on a lock's owner.

// declared names both the cache and the function.
const declared = addon.Reserved + "lock"

// op is what a request asks for. The values travel between nodes.
type op uint8

const (
	opTry op = iota + 1
	opWait
	opExtend
	opRelease
	opWithdraw
)

type request struct {
	Op     op            `msgpack:"Op"`
	Holder uint64        `msgpack:"Holder"`
	TTL    time.Duration `msgpack:"TTL"`
	Waited time.Duration `msgpack:"Waited"` // so far, which gives a waiter its place on any owner
}

type answer struct {
	OK     bool   `msgpack:"OK"` // the lock is the caller's, or was until this release
	Token  uint64 `msgpack:"Token"`
	Queued bool   `msgpack:"Queued"` // the caller has a place in line, and should ask again at once
}

// grant is a held lock's entry. The lease ends when the entry expires.
type grant struct {
	Holder uint64 `msgpack:"Holder"`
	Token  uint64 `msgpack:"Token"`
}

type owner struct {
	grants *shoal.Cache[grant]
	lobby  *lobby
}

func declare(n *shoal.Node) (*shoal.Func[request, answer], error) {
	grants, err := shoal.NewCache[grant](n, declared, shoal.CacheConfig{Policy: evict.NoEviction, DisableNear: true})
	if err != nil {
		return nil, err
	}
	return shoal.NewFunc(n, declared, owner{grants: grants, lobby: newLobby()}.serve)
}

// serve answers one request. It changes the lobby before its writes are
// committed, which is safe because the lobby only decides who asks when: a waiter
// that is woken or dropped in vain asks again.
func (o owner) serve(tx *shoal.Tx, req request) (answer, error) {
	raw, grants := addon.Of(tx), o.grants.In(tx)
	name, now := raw.Keys()[0], time.Now()
	g, err := grants.Get(name)
	if err != nil && !errors.Is(err, shoal.ErrNotFound) {
		return answer{}, err
	}
	_, left, held := raw.Peek(declared, name)
	mine := held && g.Holder == req.Holder

	switch req.Op {
	case opTry, opWait:
		if !mine && (held || !o.lobby.mayTake(name, req, now)) {
			if req.Op == opTry {
				return answer{}, nil
			}
			wake, d := o.lobby.join(name, req, left, now)
			raw.Park(wake, d)
			return answer{Queued: wake != nil}, nil
		}
		if !mine {
			g = grant{Holder: req.Holder, Token: raw.Token()}
		}
	case opExtend:
		if !mine {
			return answer{}, nil
		}
	case opRelease, opWithdraw:
		// Even with nothing to free, since this may repeat a release that the
		// replicas have yet to get.
		raw.WaitForCopies()
		if req.Op == opWithdraw {
			o.lobby.bar(req.Holder, now)
		}
		if mine {
			left, err = 0, grants.Delete(name)
		} else {
			err = nil
		}
		o.lobby.leave(name, req.Holder, left, now)
		return answer{OK: mine}, err
	default:
		return answer{}, fmt.Errorf("lock: the lock's owner does not know request %d; finish the deploy", req.Op)
	}

	if err := checkTTL(req.TTL); err != nil {
		return answer{}, err
	}
	raw.WaitForCopies()
	o.lobby.leave(name, req.Holder, req.TTL, now)
	return answer{OK: true, Token: g.Token}, grants.Set(name, g, shoal.WithTTL(req.TTL))
}
