package engine

import (
	"context"
	"errors"

	"github.com/shoalcache/shoal/internal/observe"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// Instrument installs the node's observer, and has stopped called when the node stops.
func (c *client) Instrument(o observe.Observer, stopped func()) error {
	if c.run.phase.Load() != phaseNew {
		return errors.New("the node has been started; instrument it between New and Start")
	}
	if !c.Install(o) {
		return errors.New("the node is instrumented already; do so once")
	}
	context.AfterFunc(c.run.ctx, stopped)
	return nil
}

// Observe begins a call on one key. The node must be observed.
func (c *Cache) Observe(ctx *context.Context, op, key string) observe.Active {
	return c.Begin(ctx, observe.Call{Op: op, Target: c.Local.Name}, key, 1)
}

// ObserveMany is Observe for a batch.
func (c *Cache) ObserveMany(ctx *context.Context, op string, keys []string) observe.Active {
	return c.Begin(ctx, observe.Call{Op: op, Target: c.Local.Name}, firstOf(keys), len(keys))
}

// ObserveAll is Observe for a call on a prefix or a tag, which reaches every member.
func (c *Cache) ObserveAll(ctx *context.Context, op, prefix string) observe.Active {
	return c.Begin(ctx, observe.Call{Op: op, Target: c.Local.Name, Kind: observe.Cluster}, prefix, 1)
}

// Observe begins a call of the function. The node must be observed.
func (f *Function) Observe(ctx *context.Context, keys []string) observe.Active {
	return f.Begin(ctx, observe.Call{Op: "Call", Target: f.name, Kind: observe.Function}, firstOf(keys), len(keys))
}

func firstOf(keys []string) string {
	if len(keys) == 0 {
		return ""
	}
	return keys[0]
}

// traceParent returns what joins a run of the function to its caller's trace, or "".
// shoal's own functions take too little time to have a span.
func (f *Function) traceParent(ctx context.Context) string {
	if f.inline {
		return ""
	}
	return f.TraceOf(ctx).Parent()
}

// writeOp returns the op that takes a call's writes to l's peer.
func (c *call) writeOp(l *shard.Link) proto.Op {
	if c.TraceOf(c.ctx) != nil && l.Speaks(proto.Wire2) {
		return proto.OpTimedWrite
	}
	return proto.OpWrite
}

// traceWait notes the end of the reply to a write.
func (c *call) traceWait(in *proto.Reader) {
	if in.More() {
		c.TraceOf(c.ctx).Waited(observe.ForLease, in.Wait())
	}
}
