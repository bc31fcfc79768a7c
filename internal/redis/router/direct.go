package router

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/datatype"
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
		// A short wait could end before it had begun, and miss what is there.
		if timeout > 0 && timeout < time.Second {
			reply, err := s.DB.Do(ctx, keys, kind.Request([]byte{r[0] &^ kind.FlagWaits})+r[1:], o)
			if command.Must(err); datatype.Found(reply) {
				return reply
			}
		}
		var done func()
		ctx, done = s.block(ctx, 0)
		defer done()
		if timeout > 0 { // not a deadline, which a call would notice before its context had ended
			var cancel context.CancelFunc
			ctx, cancel = context.WithCancel(ctx)
			defer cancel()
			defer time.AfterFunc(timeout, cancel).Stop()
		}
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
