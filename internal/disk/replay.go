package disk

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
)

// Report is what [Dir.Replay] found.
type Report struct {
	// Records counts those that fn accepted.
	Records int
	// TornBytes counts the bytes dropped from the ends of files.
	TornBytes int64
	// Damage, if not nil, names a file and an offset. The files have been set
	// aside, and the caller must discard everything that was replayed.
	Damage error
}

// damage is a fault in the files' content, as opposed to a failure to read them.
type damage struct {
	path  string
	off   int64
	cause error
}

func (e *damage) Error() string {
	return fmt.Sprintf("shoal: %s is damaged at offset %d: %v", e.path, e.off, e.cause)
}

func (e *damage) Unwrap() error { return e.cause }

// Replay calls fn for each record of the newest snapshot and of the logs since,
// and then opens the log for Append. rec is valid only during the call. An error
// from fn counts as damage, unless ctx has ended.
//
// If ctx ends or a file cannot be read, Replay returns an error and the Dir can
// only be closed. A log that cannot be written is no such error: see [Dir.Err].
func (d *Dir) Replay(ctx context.Context, fn func(rec []byte) error) (Report, error) {
	if err := d.takeTurn(ctx); err != nil {
		return Report{}, err
	}
	defer func() { <-d.turn }()
	if d.replayed {
		return Report{}, errReplayed
	}
	d.replayed = true

	r := &recovery{d: d, ctx: ctx, fn: fn, base: 1, gen: 1}
	l, err := d.list()
	if err == nil {
		err = r.read(l)
	}
	if stop := d.interrupted(ctx); stop != nil {
		return r.report, stop
	}
	if found, ok := errors.AsType[*damage](err); ok {
		d.logger.Error("shoal: setting damaged files aside and starting empty", "dir", d.path, "err", found)
		r = &recovery{d: d, base: 1, gen: 1, report: Report{Records: r.report.Records, Damage: found}}
		err, l = d.setAside(l), listing{}
	}
	if err != nil {
		return r.report, fmt.Errorf("shoal: cannot recover directory %s: %w; check the volume and the files' owner", d.path, err)
	}
	if r.report.TornBytes > 0 {
		d.logger.Warn("shoal: dropped a torn tail", "dir", d.path, "bytes", r.report.TornBytes)
	}
	r.start(l)
	return r.report, nil
}

// recovery is the state of one Replay.
type recovery struct {
	d      *Dir
	ctx    context.Context
	fn     func(rec []byte) error
	report Report

	base, gen               uint64 // the first and last logs played
	snapshotBytes, logBytes int64  // logBytes leaves out the last log
	header                  header // the last log's
	end                     int64  // of the last log's good frames; 0 if it has no header
}

func (r *recovery) damaged(name string, off int64, what string) error {
	return &damage{r.d.join(name), off, errors.New(what)}
}

// read plays the directory and changes nothing in it.
func (r *recovery) read(l listing) (err error) {
	if len(l.logs)+len(l.snapshots) == 0 {
		return nil
	}
	var needs int64
	if len(l.snapshots) > 0 {
		r.base = slices.Max(l.snapshots)
		if needs, err = r.readSnapshot(); err != nil {
			return err
		}
	}
	for r.gen = r.base; ; r.gen++ {
		if !slices.Contains(l.logs, r.gen) {
			return r.damaged(fileName(r.gen, extLog), 0, "the log is missing")
		}
		ended, err := r.readLog(needs)
		if err != nil {
			return err
		}
		if !ended {
			return r.checkUnused(l)
		}
		r.logBytes += r.end
		needs = 0
	}
}

func (r *recovery) readSnapshot() (needs int64, err error) {
	in, err := r.d.openInput(r.base, extSnapshot)
	if err != nil {
		return 0, err
	}
	defer in.close()
	if !in.valid {
		return 0, r.damaged(in.name, 0, "bad header")
	}
	ext, err := r.play(in)
	if err != nil {
		return 0, err
	}
	if !ext.ended {
		return 0, r.damaged(in.name, ext.end, "a record is bad or cut short")
	}
	r.snapshotBytes = in.size
	r.report.TornBytes += in.size - ext.end
	return ext.needs, nil
}

// readLog plays the log of generation r.gen, which must reach the offset needs.
// It reports whether the log was ended, so that another must follow.
func (r *recovery) readLog(needs int64) (ended bool, err error) {
	in, err := r.d.openInput(r.gen, extLog)
	if err != nil {
		return false, err
	}
	defer in.close()
	switch {
	case !in.valid && in.size <= headerSize && needs <= headerSize:
		r.end = 0
		r.report.TornBytes += in.size
		return false, nil
	case !in.valid:
		return false, r.damaged(in.name, 0, "bad header")
	case in.kind == kindResumed && needs == 0:
		return false, r.damaged(in.name, 0, "the log's snapshot is missing")
	}
	ext, err := r.play(in)
	if err != nil {
		return false, err
	}
	if !ext.ended {
		if torn, err := in.torn(ext.end); err != nil {
			return false, err
		} else if !torn {
			return false, r.damaged(in.name, ext.end, "a bad record has good ones after it")
		}
	}
	if ext.end < needs {
		return false, r.damaged(in.name, ext.end, "the log ends before the records that its snapshot needs")
	}
	r.header, r.end = in.header, ext.end
	r.report.TornBytes += in.size - ext.end
	return ext.ended, nil
}

// checkUnused makes sure that no log after the last one played continues it.
func (r *recovery) checkUnused(l listing) error {
	for _, gen := range l.logs {
		if gen <= r.gen {
			continue
		}
		in, err := r.d.openInput(gen, extLog)
		if err != nil {
			return err
		}
		in.close()
		if in.size > headerSize && (!in.valid || in.kind != kindResumed) {
			return r.damaged(fileName(r.gen, extLog), r.end, "the log is cut short, and "+in.name+" goes on from it")
		}
	}
	return nil
}

func (r *recovery) play(in *input) (extent, error) {
	return in.play(func(frames []byte, off int64) error {
		for at := 0; at < len(frames); {
			word := binary.LittleEndian.Uint32(frames[at:])
			end := at + frameSize(word)
			if word <= MaxRecord {
				if err := r.fn(frames[at+frameHead : end : end]); err != nil {
					return &damage{r.d.join(in.name), off + int64(at), err}
				}
				r.report.Records++
			}
			at = end
		}
		return r.d.interrupted(r.ctx)
	})
}

// start tidies the directory and starts the writer.
func (r *recovery) start(l listing) {
	d := r.d
	d.base, d.gen = r.base, r.gen
	log, err := r.reopen(l)

	d.mu.Lock()
	defer d.mu.Unlock()
	d.running, d.dropping = true, false
	d.content, d.logSize = max(r.end, headerSize), max(r.end, headerSize)
	d.stats.Damaged = r.report.Damage != nil
	d.stats.SnapshotBytes, d.stats.LogBytes = r.snapshotBytes, r.logBytes+d.logSize
	if !d.pace.liveKnown {
		// Until the caller knows better, all that was replayed counts as live.
		d.pace.live = d.stats.SnapshotBytes + d.stats.LogBytes
	}
	if err == nil && d.Last() > 0 {
		err = errNotReplayed // those records were dropped
	}
	if err != nil {
		d.gen = slices.Max(append(l.logs, d.gen))
		d.fail(err)
	}
	go (&writer{d: d, log: log}).run()
}

// reopen removes leftovers and returns the last log, without its torn tail.
func (r *recovery) reopen(l listing) (*output, error) {
	d := r.d
	// The snapshot's name may not be durable yet, if the process died just after
	// the rename. It must be before the older files go.
	if err := d.fs.SyncDir(d.path); err != nil {
		return nil, err
	}
	d.removeObsolete(r.base)
	for _, gen := range l.logs {
		if gen > r.gen {
			if err := d.remove(fileName(gen, extLog)); err != nil {
				return nil, err
			}
		}
	}
	if r.gen > r.base {
		// If the process died in a handover, the log before is not synced yet.
		if err := d.syncOldLog(r.gen - 1); err != nil {
			return nil, err
		}
	}
	if r.end == 0 {
		return d.createLog(kindLog, r.gen)
	}
	f, err := d.fs.OpenFile(d.join(fileName(r.gen, extLog)), os.O_WRONLY)
	if err != nil {
		return nil, err
	}
	log := d.newOutput(f, r.header)
	log.size, log.content = r.end, r.end
	if err = f.Truncate(r.end); err == nil {
		err = log.sync()
	}
	if err != nil {
		log.close()
		return nil, err
	}
	return log, nil
}
