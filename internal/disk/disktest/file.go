package disktest

import (
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"syscall"
)

const sector = 512

var errNotAtEnd = errors.New("disktest: files can only be appended to, but for their first sector")

// inode is a file's content. It is guarded by its FS's lock.
type inode struct {
	data   []byte
	synced int // the length that a power cut spares
	// overwritten is how data began at the last sync, if that part has changed since.
	overwritten []byte
}

func (n *inode) clone() *inode { return &inode{slices.Clone(n.data), n.synced, n.overwritten} }

func (n *inode) truncate(size int) {
	n.data = n.data[:min(size, len(n.data))]
	n.synced = min(n.synced, size)
}

// survivor returns what a power cut leaves of the file.
func (n *inode) survivor(rng *rand.Rand) []byte {
	if n.overwritten != nil && (rng == nil || rng.IntN(2) == 0) {
		old := &inode{data: slices.Clone(n.data), synced: n.synced}
		copy(old.data, n.overwritten)
		return old.survivor(rng)
	}
	if rng == nil {
		return n.data[:n.synced]
	}
	data := slices.Clone(n.data[:n.synced+rng.IntN(len(n.data)-n.synced+1)])
	for at := n.synced; at < len(data); {
		end := min(at+sector-at%sector, len(data))
		if rng.IntN(4) == 0 {
			clear(data[at:end])
		}
		at = end
	}
	return data
}

type file struct {
	fs     *FS
	path   string
	inode  *inode
	closed atomic.Bool
}

func (f *file) do(op Op, fn func() error) error {
	if f.closed.Load() {
		return fs.ErrClosed
	}
	return f.fs.do(op, f.path, fn)
}

func (f *file) ReadAt(b []byte, off int64) (n int, err error) {
	err = f.do(Read, func() error {
		n = copy(b, f.inode.data[min(off, int64(len(f.inode.data))):])
		return nil
	})
	if err == nil && n < len(b) {
		err = io.EOF
	}
	return n, err
}

func (f *file) WriteAt(b []byte, off int64) (n int, err error) {
	tried := false
	store := func(b []byte) error {
		tried = true
		if in := f.inode; off == 0 && len(b) <= min(len(in.data), sector) {
			if in.overwritten == nil {
				in.overwritten = slices.Clone(in.data[:min(in.synced, sector)])
			}
			in.data = slices.Clone(in.data) // a survivor may share it
			n = copy(in.data, b)
			return nil
		}
		if off != int64(len(f.inode.data)) {
			return errNotAtEnd
		}
		n = len(b)
		if f.fs.capacity >= 0 {
			n = int(min(int64(n), max(f.fs.capacity-f.fs.used(), 0)))
		}
		f.inode.data = append(f.inode.data, b[:n]...)
		if n < len(b) {
			return syscall.ENOSPC
		}
		return nil
	}
	err = f.do(Write, func() error { return store(b) })
	if !tried && !f.closed.Load() {
		f.fs.mu.Lock()
		defer f.fs.mu.Unlock()
		_ = store(b[:len(b)/2]) // the hook's error is the one to report
	}
	return n, err
}

func (f *file) Size() (int64, error) {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	return int64(len(f.inode.data)), nil
}

func (f *file) Truncate(size int64) error {
	return f.do(Truncate, func() error {
		f.inode.truncate(int(size))
		return nil
	})
}

func (f *file) Sync() error {
	return f.do(Sync, func() error {
		f.inode.synced, f.inode.overwritten = len(f.inode.data), nil
		return nil
	})
}

func (f *file) Close() error {
	if f.closed.Swap(true) {
		return fs.ErrClosed
	}
	return nil
}
