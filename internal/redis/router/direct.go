package router

import (
	"errors"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
)

// direct is the DB of a Stepwise command: each of its requests is a call of its own.
type direct struct {
	command.DB // nil, as such a command has no use for the rest
	session    *Session
}

func (d *direct) Now() int64 { return time.Now().UnixMilli() }

func (d *direct) Collect(_ string, keys []string, r kind.Request, timeout time.Duration, event string) string {
	s, o := d.session, proto.Options{}
	ctx := s.call.Context
	if r.Writes() {
		if s.willWrite(keys[0]); s.router.node.Watched(s.DB.Local) || r.Waits() {
			o.Event = signed(event, s.Origin)
		}
	}
	if r.Waits() {
		var done func()
		ctx, done = s.block(ctx, timeout)
		defer done()
	}
	reply, err := s.DB.Do(ctx, keys, r, o)
	if err != nil && r.Waits() && ctx.Err() != nil && errors.Is(err, ctx.Err()) && !errors.Is(err, proto.ErrUnknownOutcome) {
		err = causeOf(ctx, nil)
	}
	command.Must(err)
	return reply
}

// signed puts a client's origin after each name of an event.
func signed(names, origin string) string {
	if origin == "" || names == "" {
		return names
	}
	return strings.ReplaceAll(strings.ReplaceAll(names, " ", "@"+origin+" "), "+", "@"+origin+"+") + "@" + origin
}
