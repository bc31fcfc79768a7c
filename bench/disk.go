package main

import (
	"context"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/shoalcache/shoal/bench/internal/report"
	"github.com/shoalcache/shoal/bench/internal/worker"
)

// onDisk returns one shoal node and one Redis server, each under 64 writers.
func onDisk(keys int, fsync worker.Fsync) (ours, redis contender) {
	l := worker.Load{Keys: keys, ValueSize: 100, Writes: 1, Processes: 1, Callers: 64}
	ours, redis = plain(worker.Shoal, l), rueidis(l)
	ours.Fsync, redis.Fsync = fsync, fsync
	return ours, redis
}

func diskRow(name, when string, fsync worker.Fsync) row {
	ours, redis := onDisk(100_000, fsync)
	contenders := []contender{ours, redis, redis.undelayed()}
	return throughput{
		name: name, title: "Writes to disk, fsync " + when, rivals: "Redis", target: 1,
		method:     "One node beside one Redis server with `appendfsync " + string(fsync) + "`.",
		contenders: contenders, schedule: trial.afresh,
	}.row()
}

// millionOnDisk returns contenders with a million entries. Redis takes only the
// snapshots that it is asked for.
func millionOnDisk() []contender {
	ours, redis := onDisk(1_000_000, worker.FsyncEverySecond)
	redis.redis = []string{"--auto-aof-rewrite-percentage", "0"}
	return []contender{ours, redis.named("Redis")}
}

func seconds(s sample) float64 { return s.took.Seconds() }

// diskLoad times a start from a snapshot.
func diskLoad(ctx context.Context, t trial) (*report.Section, error) {
	contenders := t.withValkey(millionOnDisk()...)
	var s stable
	defer s.close()
	for _, c := range contenders {
		f, err := t.launch(ctx, c)
		if err != nil {
			return nil, err
		}
		s = append(s, f)
		if err := f.step("Snapshot"); err != nil {
			return nil, fmt.Errorf("%s: %w", f.name, err)
		}
		f.stop()
	}
	all, err := t.alternate(contenders, func(i, round int) (sample, error) {
		f, start := s[i], time.Now()
		defer f.stop()
		err := f.start(ctx)
		took := time.Since(start)
		if err == nil && round == t.rounds {
			err = f.step("Prepare", "Verify")
		}
		if err != nil {
			return sample{}, fmt.Errorf("%s: %w", f.name, err)
		}
		return sample{took: took}, nil
	})
	if err != nil {
		return nil, err
	}
	quickest := min(all[1].median(seconds), all[len(all)-1].median(seconds))
	section := &report.Section{
		Method: "From starting the process until it serves, on a snapshot of a million 100-byte values in the page cache. " +
			"Every value is read back after the last start.",
		Columns: []string{"Contender", "Seconds", "Rounds", "MiB on disk"},
		Bars:    bars("Loading a million entries: shorter is better", " s", all, seconds),
		Targets: []report.Target{{
			What: "Loading a million entries, to Redis", Got: quickest / all[0].median(seconds), Bound: 1, Unit: "×", Peer: true,
		}},
	}
	for i, one := range all {
		size, err := dirSize(s[i].dir)
		if err != nil {
			return nil, err
		}
		section.Lines = append(section.Lines, []string{
			one.name, report.Number(one.median(seconds)), one.span(seconds), report.Number(float64(size) / (1 << 20)),
		})
	}
	return section, nil
}

func dirSize(dir string) (size int64, err error) {
	err = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			size += info.Size()
		}
		return err
	})
	return size, err
}

// diskSnapshot times every write that is made while a snapshot is taken.
func diskSnapshot(ctx context.Context, t trial) (*report.Section, error) {
	contenders := t.withValkey(millionOnDisk()...)
	all, err := t.inTurn(ctx, contenders, worker.Round{Snapshot: true})
	if err != nil {
		return nil, err
	}
	calm, err := t.inTurn(ctx, contenders, worker.Round{Timed: true, Duration: t.duration})
	if err != nil {
		return nil, err
	}
	slowest := latency(1, time.Millisecond)
	section := &report.Section{
		Method: describe(contenders[0].Load) + "They write at full speed, with fsync every second, " +
			"for as long as `Snapshot` or `BGREWRITEAOF` takes. The last column is for rounds in which none was asked for.",
		Columns: []string{"Contender", "Slowest write, ms", "Rounds", "p99 ms", "Writes/s", "Snapshot, s", "Slowest without, ms"},
		Bars:    bars("The slowest write during a snapshot: shorter is better", " ms", all, slowest),
	}
	for i, s := range all {
		section.Lines = append(section.Lines, []string{
			s.name, report.Number(s.median(slowest)), s.span(slowest), report.Number(s.median(latency(0.99, time.Millisecond))),
			report.Number(s.median(sample.rate)), report.Number(s.median(seconds)), report.Number(calm[i].median(slowest)),
		})
	}
	return section, nil
}
