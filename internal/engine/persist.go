package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/proto"
)

// restore reads the directory, and starts the task that writes its snapshots. It
// reports whether there were any copies.
func (e *Engine) restore(ctx context.Context, dir *disk.Dir) (bool, error) {
	n := e.node
	began := n.Clock.Now()
	dir.SetVersions(proto.DiskVersionOf)
	found, err := n.Restore(dir, func(apply func([]byte) error) (bool, error) {
		report, err := dir.Replay(ctx, apply)
		return report.Damage != nil, err
	})
	if err != nil {
		return false, fmt.Errorf("shoal: reading Config.Dir: %w", err)
	}
	if e.dir.Store(dir); found.Entries > 0 {
		e.cfg.Logger.Info("shoal: read the cache from disk", "dir", e.cfg.Dir, "entries", found.Entries, "took", n.Clock.Now().Sub(began))
	}
	dir.SetLive(n.SnapshotSize())
	e.run.Go(func() {
		for due := found.Outdated; due || e.run.ctx.Err() == nil && e.run.Await(e.run.ctx, clock.Never, dir.Wanted()); due = false {
			_ = e.snapshot(e.run.ctx, dir) // the directory logs and counts a failure, and asks again
		}
	})
	return found.Copies, nil
}

// Snapshot writes a snapshot now.
func (e *Engine) Snapshot(ctx context.Context) error {
	if err := e.run.running(); err != nil {
		return err
	}
	dir := e.dir.Load()
	if dir == nil {
		return errors.New("shoal: Snapshot has nowhere to write; set Config.Dir")
	}
	if !e.run.enlist() {
		return e.run.running()
	}
	defer e.run.workers.Done()
	bounded, release := e.run.bound(ctx)
	defer release()
	switch err := e.snapshot(bounded, dir); {
	case err == nil:
		return nil
	case e.run.stopping():
		return e.run.running()
	case ctx.Err() != nil:
		return fmt.Errorf("shoal: Snapshot was cut short: %w", ctx.Err())
	default:
		return err
	}
}

func (e *Engine) snapshot(ctx context.Context, dir *disk.Dir) error {
	dir.SetLive(e.node.SnapshotSize())
	return dir.Snapshot(ctx, func(emit func([]byte) error) error { return e.node.Snapshot(ctx, emit) })
}
