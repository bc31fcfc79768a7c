package replay_test

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/control"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// process is one run of a node: the real shard.Node and control.Controller, with
// what the engine and the mesh would put around them.
type process struct {
	*host
	w       *world
	machine int
	node    *shard.Node
	control *control.Controller
	values  *shard.Cache
	pinned  *shard.Cache
	disk    *drive // nil if the cluster has none
	serving bool   // callers use it
	gone    bool   // it has said goodbye
	membership
}

func (p *process) String() string { return p.node.Config.Self.Name }

// boot starts a process on a machine, from its disk if it has one.
func (w *world) boot(machine int) *process {
	c := clock.New()
	p := &process{host: newHost(w.scheduler, c), w: w, machine: machine}
	self := proto.Member{ID: proto.MemberID(w.rand.Uint64() | 1), Name: fmt.Sprintf("n%d.%d", machine, len(w.processes)), Born: int64(len(w.processes))}
	w.processes = append(w.processes, p)
	w.tell("%s starts", self.Name)
	var err error
	p.node, err = shard.New(shard.Config{
		Self: self, Ranges: ranges, Copies: w.copies, Quorum: w.quorum, MaxLag: time.Minute, FailAfter: failAfter, Timeout: timeout,
		SyncAlways: w.syncAlways, Clock: c, Logger: slog.New(slog.DiscardHandler), Random: w.rand.Uint64,
	}, p.host)
	w.must(err)
	p.control = control.New(p.node)
	p.values, err = p.node.Declare(proto.Settings{Name: "values", MaxBytes: 64 << 10}, shard.Reading{Near: true})
	w.must(err)
	p.pinned, err = p.node.Declare(proto.Settings{Name: "pinned", MaxBytes: 64 << 10, MaxEntries: 3 + w.rand.Int64N(6), Policy: evict.NoEviction}, shard.Reading{})
	w.must(err)
	p.node.Join(p)
	p.node.SetWall(time.Now)
	if w.disks != nil {
		p.restore()
	}
	p.view = []proto.Member{self}
	p.tick()
	p.loop(p.node.Control, p.control.Round)
	p.Go(func() { p.control.Watch(func() {}) })
	p.Go(func() {
		// As in Start, the coordinator's loop begins once the node has met its peers.
		for until := p.time().Add(failAfter); !p.joined() && p.time() < until && !p.stopped; {
			p.sleep(time.Millisecond)
		}
		p.loop(p.control.WakeCoordinator, p.control.Coordinate)
		for until := p.time().Add(failAfter); p.HasQuorum() && !p.control.Routed() && p.time() < until && !p.stopped; {
			p.Await(p.ctx, p.time().Add(tick), p.node.Rerouted.Next())
		}
		p.serving = !p.stopped
	})
	return p
}

func (p *process) restore() {
	old := p.w.disks[p.machine]
	p.disk = &drive{p: p}
	if p.w.disks[p.machine] = p.disk; old != nil {
		p.disk.records = slices.Clone(old.records)
	}
	p.disk.synced = len(p.disk.records)
	found, err := p.node.Restore(p.disk, func(apply func([]byte) error) (bool, error) {
		for _, record := range p.disk.records {
			p.w.must(apply(record))
		}
		return false, nil
	})
	if p.w.must(err); found.Copies {
		p.control.AwaitDisks()
	}
}

func (p *process) loop(wake shard.Nudge, round func()) {
	p.Go(func() {
		for !p.stopped {
			round()
			p.Await(p.ctx, p.time().Add(tick), wake)
		}
	})
}

// crash loses the process's memory, and perhaps what its disk had not synced.
func (p *process) crash() {
	p.w.tell("%s crashes", p)
	if d := p.disk; d != nil {
		d.records = d.records[:d.synced+p.rand.IntN(len(d.records)-d.synced+1)]
	}
	p.halt()
}

func (p *process) halt() {
	p.serving = false
	p.stop()
	p.node.Stop()
}

// shutDown hands everything over, says goodbye and stops.
func (p *process) shutDown() {
	p.w.tell("%s shuts down", p)
	p.do(func() {
		if err := p.control.Leave(p.ctx); err != nil && p.w.calm {
			p.w.fail("%s: %v", p, err)
		}
		p.serving = false
		p.sleep(inFlight) // for the calls that it has begun
		p.node.Stop()
		p.sayGoodbye()
		p.sleep(inFlight)
	})
	p.halt()
}

// do runs fn on the process, and reports whether the process outlived it.
func (p *process) do(fn func()) bool {
	done := make(chan struct{})
	if p.Go(func() { fn(); close(done) }) {
		p.current.wait(clock.Never, done)
	}
	return !p.stopped
}

// serve answers a request as the engine's server does.
func (p *process) serve(from *shard.Link, op proto.Op, body []byte, reply func([]byte)) {
	n, in := p.node, proto.NewReader(body)
	switch op {
	case proto.OpRead:
		head, tail := n.ServeRead(from, body, nil)
		reply(append(head, tail...))
	case proto.OpWrite:
		header := in.WriteHeader()
		mutations, deadline := in.Rest(), n.Within(header.Allowed)
		switch w := (shard.Write{Mutation: in.Mutation(), Cache: n.Cache(header.Cache), From: from}); {
		case n.TryServe(&w, true):
			reply(w.Result.Append(nil))
		case w.AwaitsHolders():
			n.Hold(&shard.HeldWrite{Write: w, Deadline: deadline, Replier: replier(reply)})
		default:
			p.Go(func() { reply(n.ServeWrites(n.Context(), from, w.Cache, mutations, deadline, nil)) })
		}
	case proto.OpRecords:
		b, records := n.NewBatch(from, body)
		if !p.oneIn(4) { // else it is taken for a large one
			records = b.Apply(records, true)
		}
		finish := func() {
			b.Apply(records, false)
			if p.w.noteRejections(p, b.Reply); !b.Sync || p.disk.Wait(p.ctx, clock.Never, p.disk.Last()) == nil {
				reply(b.Reply)
			}
		}
		if len(records) > 0 || b.Sync {
			p.Go(finish)
		} else {
			finish()
		}
	case proto.OpRevoke:
		reply(n.Revoke(from, in.Revoke(), nil))
	case proto.OpRevokeRanges:
		n.Hear(from, op, body)
		reply(nil)
	case proto.OpReserve:
		reply(n.ServeReserve(from, body))
	case proto.OpDeletePrefix:
		p.Go(func() { reply(shard.Answer(body, p.deletePrefix)) })
	default:
		p.Go(func() { reply(p.control.Serve(from, op, body)) })
	}
}

func (p *process) deletePrefix(q proto.DeletePrefixRequest) proto.DeletePrefixReply {
	return p.node.ServeDeletePrefix(p.ctx, q)
}

type replier func([]byte)

func (r replier) Reply(res proto.Result) { r(res.Append(nil)) }

// drive is a process's log on disk. It implements shard.Disk.
type drive struct {
	p       *process
	records [][]byte
	synced  int // records
	seq     disk.Seq
}

func (d *drive) Append(head []byte, tail string) disk.Seq {
	if !d.p.stopped {
		d.records, d.seq = append(d.records, append(bytes.Clone(head), tail...)), d.seq+1
	}
	return d.seq
}

func (d *drive) Last() disk.Seq { return d.seq }

func (d *drive) Throttle(context.Context, clock.Time) error { return nil }

func (d *drive) Wait(_ context.Context, _ clock.Time, s disk.Seq) error {
	if d.p.sleep(d.p.upTo(time.Millisecond)); d.p.stopped {
		return proto.ErrClosed
	}
	d.synced = max(d.synced, len(d.records)-int(d.seq-s))
	return nil
}

// snapshot replaces the log by a walk, during which writes go on, and the log since it began.
func (d *drive) snapshot() {
	var walk [][]byte
	began := d.seq
	err := d.p.node.Snapshot(d.p.ctx, func(record []byte) error {
		walk = append(walk, bytes.Clone(record))
		d.p.sleep(d.p.upTo(time.Millisecond))
		return nil
	})
	if cmp.Or(err, d.p.ctx.Err()) == nil {
		d.records = append(walk, d.records[len(d.records)-int(d.seq-began):]...)
		d.synced = len(d.records)
	}
}
