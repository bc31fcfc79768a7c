package lock

import (
	"fmt"
	"time"

	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/codec"
)

// This file is what runs on a lock's owner, or on the caller if the owner has no locks.

// declared names both the cache and the function.
const declared = addon.Reserved + "lock"

// pollEvery is how often the first in line asks, if its lobby does not hear of other
// nodes' releases.
const pollEvery = 50 * time.Millisecond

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
	OK     bool   `msgpack:"OK"`     // the lock is the caller's, or was until this release
	Token  uint64 `msgpack:"Token"`  // zero if the lock was not granted on its owner
	Queued bool   `msgpack:"Queued"` // the caller has a place in line, and should ask again at once
}

// grant is a held lock's entry. The lease ends when the entry expires.
type grant struct {
	Holder uint64 `msgpack:"Holder"`
	Token  uint64 `msgpack:"Token"`
}

type owner struct {
	grants *codec.Codec[grant]
	lobby  *lobby
}

func declare(cache *addon.Cache) (*addon.Func[request, answer], error) {
	grants, err := codec.For[grant](nil)
	if err != nil {
		return nil, err
	}
	return addon.NewFunc(cache, declared, owner{grants: grants, lobby: newLobby()}.serve)
}

// serve answers one request. It changes the lobby before its writes are
// committed, which is safe because the lobby only decides who asks when: a waiter
// that is woken or dropped in vain asks again.
func (o owner) serve(e addon.Entry, req request) (_ answer, effect addon.Effect, err error) {
	var g grant
	if e.Found {
		if g, err = o.grants.Decode(e.Value); err != nil {
			return answer{}, effect, err
		}
	}
	name, now, mine := e.Key, time.Now(), e.Found && g.Holder == req.Holder
	if !e.OnOwner() {
		e.Left = min(e.Left, pollEvery)
	}

	switch req.Op {
	case opTry, opWait:
		if !mine && (e.Found || !o.lobby.mayTake(name, req, now)) {
			if req.Op == opWait {
				effect.Wake, effect.Park = o.lobby.join(name, req, e.Left, now)
			}
			return answer{Queued: effect.Wake != nil}, effect, nil
		}
		if !mine {
			g = grant{Holder: req.Holder, Token: e.Token()}
		}
	case opExtend:
		if !mine {
			return answer{}, effect, nil
		}
	case opRelease, opWithdraw:
		// Even with nothing to free, since this may repeat a release that the
		// replicas have yet to get.
		effect.WaitForCopies = true
		if req.Op == opWithdraw {
			o.lobby.bar(req.Holder, now)
		}
		if mine {
			e.Left, effect.TTL = 0, -1
		}
		o.lobby.leave(name, req.Holder, e.Left, now)
		return answer{OK: mine}, effect, nil
	default:
		return answer{}, effect, fmt.Errorf("lock: the lock's owner does not know request %d; finish the deploy", req.Op)
	}

	if err := checkTTL(req.TTL); err != nil {
		return answer{}, effect, err
	}
	o.lobby.leave(name, req.Holder, req.TTL, now)
	value, err := o.grants.Append(nil, g)
	return answer{OK: true, Token: g.Token}, addon.Effect{TTL: req.TTL, Value: string(value), WaitForCopies: true}, err
}
