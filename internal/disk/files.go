package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

const (
	lockName = "shoal.lock"
	prefix   = "shoal-"

	extLog      = ".log"
	extSnapshot = ".snap"
	extTemp     = ".tmp"
	extDamaged  = ".damaged"
)

func fileName(gen uint64, ext string) string { return fmt.Sprintf("%s%012d%s", prefix, gen, ext) }

// listing is the directory's own files. Nothing else in it is ever touched.
type listing struct {
	logs, snapshots, temps []uint64 // generations, ascending
	damaged                []string
}

func (d *Dir) join(name string) string { return filepath.Join(d.path, name) }

func (d *Dir) list() (listing, error) {
	var l listing
	names, err := d.fs.List(d.path)
	for _, name := range names {
		base, damaged := strings.CutSuffix(name, extDamaged)
		ext := filepath.Ext(base)
		gen, bad := strconv.ParseUint(strings.TrimPrefix(strings.TrimSuffix(base, ext), prefix), 10, 63)
		switch {
		case bad != nil || gen == 0 || base != fileName(gen, ext):
		case damaged:
			l.damaged = append(l.damaged, name)
		case ext == extLog:
			l.logs = append(l.logs, gen)
		case ext == extSnapshot:
			l.snapshots = append(l.snapshots, gen)
		case ext == extTemp:
			l.temps = append(l.temps, gen)
		}
	}
	slices.Sort(l.logs)
	slices.Sort(l.snapshots)
	return l, err
}

// data returns the logs and snapshots by generation, each log before its
// snapshot. Removed in this order, what remains never passes for an older state.
func (l listing) data() []string {
	var names []string
	for _, gen := range l.logs {
		names = append(names, fileName(gen, extLog))
	}
	for _, gen := range l.snapshots {
		names = append(names, fileName(gen, extSnapshot))
	}
	slices.Sort(names)
	return names
}

func (d *Dir) remove(name string) error {
	if err := d.fs.Remove(d.join(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// syncOldLog syncs a log through a descriptor of its own.
func (d *Dir) syncOldLog(gen uint64) error {
	f, err := d.fs.OpenFile(d.join(fileName(gen, extLog)), os.O_WRONLY)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// removeObsolete deletes unfinished snapshots and whatever the snapshot of
// generation base has replaced. What resists is tried again next time.
func (d *Dir) removeObsolete(base uint64) {
	l, err := d.list()
	for _, gen := range l.temps {
		err = errors.Join(err, d.remove(fileName(gen, extTemp)))
	}
	for _, name := range l.data() {
		if name < fileName(base, extLog) {
			err = errors.Join(err, d.remove(name))
		}
	}
	if err != nil {
		d.logger.Warn("shoal: cannot delete old files", "dir", d.path, "err", err)
	}
}

// setAside renames every log and snapshot out of the way, in place of the set
// kept from any earlier damage.
func (d *Dir) setAside(l listing) error {
	for _, name := range l.damaged {
		if err := d.remove(name); err != nil {
			return err
		}
	}
	for _, name := range l.data() {
		if d.fs.Rename(d.join(name), d.join(name+extDamaged)) != nil {
			// A full volume may refuse a longer name.
			if err := d.remove(name); err != nil {
				return err
			}
		}
	}
	return d.fs.SyncDir(d.path)
}

// checkOwner refuses a directory with any file of a newer format or of another
// cluster, even under a name that this release does not know. It only reads.
func (d *Dir) checkOwner() error {
	names, err := d.fs.List(d.path)
	if err != nil {
		return err
	}
	for _, name := range names {
		if !strings.HasPrefix(name, prefix) || strings.HasSuffix(name, extDamaged) {
			continue
		}
		f, err := d.fs.OpenFile(d.join(name), os.O_RDONLY)
		if errors.Is(err, fs.ErrNotExist) {
			continue // deleted by a node that holds the lock
		} else if err != nil {
			return err
		}
		h, err := readHeader(f)
		_ = f.Close()
		switch {
		case errors.Is(err, errBadHeader): // for Replay to judge
		case errors.Is(err, ErrNewerFormat):
			return fmt.Errorf("%s is %w; upgrade shoal or choose another Config.Dir", name, err)
		case err != nil:
			return err
		case h.cluster != d.cluster:
			return fmt.Errorf("%w (%q, not %q); correct Config.Cluster or choose another Config.Dir",
				ErrOtherCluster, h.cluster.name(), d.cluster.name())
		}
	}
	return nil
}

func readHeader(f File) (header, error) {
	b := make([]byte, headerSize)
	n, err := f.ReadAt(b, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return header{}, err
	}
	return parseHeader(b[:n])
}
