// Package backup copies a running cluster's data to one file, and back.
//
// A backup has every cache with its settings, and every value and collection with its
// tags and its deadline. Locks and rate limits are left out. It needs no [shoal.Config.Dir],
// and only the node that takes or restores it has to import this package.
//
// While a member runs a release from before backups, both calls return [shoal.ErrUpgrading].
package backup

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/archive"
)

// Write writes a backup of n's whole cluster to w, a megabyte or one value at a time.
// Calls go on meanwhile, and members may join, leave or fail.
//
// Each key is written once, as it was at some moment during the call, and a collection
// is whole. Different keys are from different moments, so one that is added or removed
// meanwhile may or may not be there.
//
// After an error, what has been written is a file that [Restore] reports as cut short.
func Write(ctx context.Context, n *shoal.Node, w io.Writer) error {
	if n == nil || w == nil {
		return errors.New("backup: Write needs a node and a writer")
	}
	cluster := addon.Engine(n)
	caches, err := cluster.Caches(ctx)
	if err != nil {
		return fmt.Errorf("backup: %w", err)
	}
	file := archive.NewWriter(w, cluster.Wall())
	if err = archive.Walk(ctx, cluster, caches, file.Add); err == nil {
		err = file.Close()
	}
	if err != nil {
		return fmt.Errorf("backup: %w", err)
	}
	return nil
}

// Restore loads a backup into n's cluster, which may be of any size, and returns once
// the replicas have it too. Keys in the backup replace those of the same name, and other
// keys stay. A key whose deadline has passed since is skipped. A cache that no member
// has declared is created, with the settings that it had.
//
// A cache that is too small evicts, which is logged. One that may not evict stops the
// restore with [shoal.ErrFull]. A key that is over its cache's whole budget is left out,
// and once the rest are stored the error is [shoal.ErrTooLarge].
//
// If r is cut short or damaged the error says at which byte. Nothing damaged is stored,
// but what came before it may have been. It is safe to restore again.
func Restore(ctx context.Context, n *shoal.Node, r io.Reader) error {
	if n == nil || r == nil {
		return errors.New("backup: Restore needs a node and a reader")
	}
	cluster := addon.Engine(n)
	file, err := archive.NewReader(r)
	if err != nil {
		return fmt.Errorf("backup: %w", err)
	}
	loaded, err := archive.Restore(ctx, cluster, file, func(*archive.Record) {})
	if loaded.Evicted > 0 {
		cluster.Logger().Warn("shoal: the caches evicted entries during a restore; raise MaxBytes or add nodes, and restore again", "evicted", loaded.Evicted, "restored", loaded.Stored)
	}
	if err = errors.Join(err, loaded.Err()); err != nil {
		return fmt.Errorf("backup: %w", err)
	}
	return nil
}
