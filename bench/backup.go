package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/shoalcache/shoal/bench/internal/child"
	"github.com/shoalcache/shoal/bench/internal/load"
	"github.com/shoalcache/shoal/bench/internal/report"
	"github.com/shoalcache/shoal/internal/archive"
	"github.com/shoalcache/shoal/internal/kind"
)

// backups takes and restores backups of so many 100-byte values, with the command.
type backups struct {
	shoal child.Shoal
	dir   string
	keys  int
}

func newBackups(ctx context.Context, t trial, keys int) (_ *backups, cleanUp func(), _ error) {
	dir, err := os.MkdirTemp(t.dir, "shoal-backup")
	if err != nil {
		return nil, func() {}, err
	}
	b := &backups{dir: dir, keys: keys}
	if b.shoal, err = child.BuildShoal(ctx, dir); err == nil {
		err = b.writeFirst()
	}
	return b, func() { _ = os.RemoveAll(dir) }, err
}

func (b *backups) file() string { return filepath.Join(b.dir, "backup.shoal") }

func (b *backups) writeFirst() error {
	f, err := os.Create(b.file())
	if err != nil {
		return err
	}
	w := archive.NewWriter(f, time.Now())
	for i := 0; i < b.keys && err == nil; i++ {
		err = w.Add(&archive.Record{Cache: "redis", Key: "key:" + strconv.Itoa(i), Kind: kind.Plain, Value: fmt.Sprintf("%-100d", i)})
	}
	return errors.Join(err, w.Close(), f.Close())
}

// round restores the file into a new cluster, and replaces it with a backup of that.
func (b *backups) round(ctx context.Context, nodes int) (restore, backup child.Ran, _ error) {
	return b.inAndOut(ctx, nodes, []string{"restore", b.file()}, []string{"backup", b.file()})
}

// redisRound imports the file that redisLoads has had saved into a new cluster, and exports that.
func (b *backups) redisRound(ctx context.Context, nodes int) (in, out child.Ran, _ error) {
	return b.inAndOut(ctx, nodes, []string{"import", filepath.Join(b.dir, "redis", "dump.rdb")}, []string{"export", filepath.Join(b.dir, "out.rdb")})
}

func (b *backups) inAndOut(ctx context.Context, nodes int, fill, save []string) (in, out child.Ran, _ error) {
	addr, stop, err := b.shoal.Serve(ctx, nodes, "--max-bytes", strconv.Itoa(300*b.keys))
	if err != nil {
		return in, out, err
	}
	defer stop()
	if in, err = b.shoal.Run(ctx, append(fill, "--redis", addr)...); err == nil {
		out, err = b.shoal.Run(ctx, append(save, "--redis", addr)...)
	}
	if err == nil && !strings.Contains(strings.ReplaceAll(out.Output, ",", ""), fmt.Sprintf(" %d keys ", b.keys)) {
		err = fmt.Errorf("keys were lost: %s", out.Output)
	}
	return in, out, err
}

// redisLoads returns a function that times a start of Redis on the same keys.
func (b *backups) redisLoads(ctx context.Context) (func() (time.Duration, error), error) {
	dir := filepath.Join(b.dir, "redis")
	server, err := child.StartRedis(ctx, dir, "--enable-debug-command", "yes")
	if err != nil {
		return nil, err
	}
	defer server.Stop()
	client := redis.NewClient(&redis.Options{Addr: server.Addr, Protocol: 2, DisableIdentity: true, ReadTimeout: time.Minute})
	err = errors.Join(client.Do(ctx, "DEBUG", "POPULATE", b.keys, "key", 100).Err(), client.Save(ctx).Err(), client.Close())
	return func() (time.Duration, error) {
		start := time.Now()
		server, err := child.StartRedis(ctx, dir)
		if err != nil {
			return 0, err
		}
		defer server.Stop()
		return time.Since(start), nil
	}, err
}

func backupSpeed(ctx context.Context, t trial) (*report.Section, error) {
	b, cleanUp, err := newBackups(ctx, t, 1_000_000)
	defer cleanUp()
	if err != nil {
		return nil, err
	}
	redisLoad, err := b.redisLoads(ctx)
	if err == nil {
		_, _, err = b.round(ctx, 1) // from here on the file is in a backup's own order
	}
	names := []string{
		"Redis loads its RDB file", "Restore, one node", "Backup, one node", "Restore, three nodes", "Backup, three nodes",
		"Import, one node", "Export, one node", "Import, three nodes", "Export, three nodes",
	}
	times := make([][]float64, len(names))
	for round := 0; round < t.rounds && err == nil; round++ {
		took, errRedis := redisLoad()
		restore1, backup1, err1 := b.round(ctx, 1)
		restore3, backup3, err3 := b.round(ctx, 3)
		import1, export1, errImport1 := b.redisRound(ctx, 1)
		import3, export3, errImport3 := b.redisRound(ctx, 3)
		for i, ran := range []child.Ran{{Took: took}, restore1, backup1, restore3, backup3, import1, export1, import3, export3} {
			times[i] = append(times[i], ran.Took.Seconds())
		}
		err = errors.Join(errRedis, err1, err3, errImport1, errImport3)
	}
	if err != nil {
		return nil, err
	}
	section := &report.Section{
		Method: "A million 100-byte values, from starting the `shoal` command until it exits. A backup or an export includes its fsync, " +
			"and a restore or an import its check of the file. Three nodes keep two copies. Redis starts on an uncompressed file in " +
			"the page cache, which is the one that is imported.",
		Columns: []string{"Work", "Seconds", "Rounds", "To Redis"},
	}
	for i, name := range names {
		ratio := load.Median(times[i]) / load.Median(times[0])
		section.Lines = append(section.Lines, []string{
			name, report.Number(load.Median(times[i])), report.Number(slices.Min(times[i])) + "–" + report.Number(slices.Max(times[i])), report.Number(ratio) + "×",
		})
		if i > 0 {
			section.Targets = append(section.Targets, report.Target{What: name + ", to Redis's load", Got: ratio, Bound: 5, AtMost: true, Unit: "×"})
		}
	}
	return section, nil
}

func backupMemory(ctx context.Context, t trial) (*report.Section, error) {
	b, cleanUp, err := newBackups(ctx, t, 10_000_000)
	defer cleanUp()
	if err != nil {
		return nil, err
	}
	restore, backup, err := b.round(ctx, 1)
	if err == nil {
		_, err = b.redisLoads(ctx)
	}
	if err != nil {
		return nil, err
	}
	in, out, err := b.redisRound(ctx, 1)
	if err != nil {
		return nil, err
	} else if min(restore.Peak, backup.Peak, in.Peak, out.Peak) == 0 {
		return nil, errors.New("this row reads /proc, and so needs Linux")
	}
	section := &report.Section{Method: "Ten million 100-byte values, on one node. The memory is the command's own.", Columns: []string{"Command", "Peak resident MiB", "Seconds"}}
	for i, ran := range []child.Ran{backup, restore, in, out} {
		name, peak := []string{"shoal backup", "shoal restore", "shoal import", "shoal export"}[i], float64(ran.Peak)/(1<<20)
		section.Lines = append(section.Lines, []string{name, report.Number(peak), report.Number(ran.Took.Seconds())})
		section.Targets = append(section.Targets, report.Target{What: "Memory of " + name, Got: peak, Bound: 200, AtMost: true, Unit: " MiB"})
	}
	return section, nil
}
