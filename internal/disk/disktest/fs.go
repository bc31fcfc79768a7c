// Package disktest provides a file system in memory that can fail, fill up,
// stall and lose power.
package disktest

import (
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"

	"github.com/shoalcache/shoal/internal/disk"
)

// Op names an operation of the file system.
type Op string

// The operations that a [Hook] sees.
const (
	Mkdir    Op = "mkdir"
	Lock     Op = "lock"
	List     Op = "list"
	Open     Op = "open"
	Read     Op = "read"
	Write    Op = "write"
	Truncate Op = "truncate"
	Sync     Op = "sync"
	Rename   Op = "rename"
	Remove   Op = "remove"
	SyncDir  Op = "syncdir"
)

// Hook runs before an operation, with no lock held, perhaps on several goroutines
// at once. It may block, or call the FS's Kill or PowerCut. An error fails the
// operation; a failed write still stores its first half.
type Hook func(op Op, path string) error

// FS is a [disk.FS] in memory. It is safe for concurrent use.
type FS struct {
	mu       sync.Mutex
	files    map[string]*inode
	durable  map[string]*inode // the names as of each directory's last sync
	locks    map[string]bool
	capacity int64
	hook     Hook
}

var _ disk.FS = (*FS)(nil)

// New returns an empty file system with no limit on its size.
func New() *FS {
	return &FS{files: map[string]*inode{}, durable: map[string]*inode{}, locks: map[string]bool{}, capacity: -1}
}

// SetHook replaces the hook; nil removes it.
func (m *FS) SetHook(h Hook) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.hook = h
}

// SetCapacity limits the files' total size: a write past it stores what fits and
// fails with ENOSPC. A negative size removes the limit.
func (m *FS) SetCapacity(bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.capacity = bytes
}

// Used returns the files' total size.
func (m *FS) Used() int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.used()
}

func (m *FS) used() (n int64) {
	for _, f := range m.files {
		n += int64(len(f.data))
	}
	return n
}

// Files returns a copy of every file, by path.
func (m *FS) Files() map[string][]byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	out := make(map[string][]byte, len(m.files))
	for path, f := range m.files {
		out[path] = slices.Clone(f.data)
	}
	return out
}

// Put durably creates or replaces a file, past the hook and the capacity.
func (m *FS) Put(path string, data []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := &inode{data: slices.Clone(data), synced: len(data)}
	m.files[filepath.Clean(path)], m.durable[filepath.Clean(path)] = f, f
}

// Kill returns what a restart would find if the process died now: all that was
// written, synced or not. The copy has no lock, hook or limit, and m is unchanged.
func (m *FS) Kill() *FS {
	m.mu.Lock()
	defer m.mu.Unlock()
	out, copies := New(), map[*inode]*inode{}
	for path, f := range m.files {
		copies[f] = f.clone()
		out.files[path] = copies[f]
	}
	for path, f := range m.durable {
		if copies[f] == nil {
			copies[f] = f.clone()
		}
		out.durable[path] = copies[f]
	}
	return out
}

// PowerCut is like Kill, but keeps for sure only what was synced. With a nil rng
// it keeps nothing else. Otherwise each unsynced name is kept or lost by chance,
// and each file keeps part of its unsynced tail, with sectors of zeros in it.
func (m *FS) PowerCut(rng *rand.Rand) *FS {
	m.mu.Lock()
	defer m.mu.Unlock()
	all := maps.Clone(m.durable)
	maps.Copy(all, m.files)
	out := New()
	for _, path := range slices.Sorted(maps.Keys(all)) {
		f := m.durable[path]
		if rng != nil && rng.IntN(2) == 0 {
			f = m.files[path]
		}
		if f != nil {
			out.Put(path, f.survivor(rng))
		}
	}
	return out
}

// do runs the hook, and then fn under the lock.
func (m *FS) do(op Op, path string, fn func() error) error {
	m.mu.Lock()
	hook := m.hook
	m.mu.Unlock()
	var err error
	if hook != nil {
		err = hook(op, path)
	}
	if err == nil {
		m.mu.Lock()
		err = fn()
		m.mu.Unlock()
	}
	if err != nil {
		return &fs.PathError{Op: string(op), Path: path, Err: err}
	}
	return nil
}

// MkdirAll implements [disk.FS]. Every directory exists already.
func (m *FS) MkdirAll(path string) error { return m.do(Mkdir, path, func() error { return nil }) }

// Lock implements [disk.FS].
func (m *FS) Lock(path string) (io.Closer, error) {
	err := m.do(Lock, path, func() error {
		if m.locks[path] {
			return disk.ErrLocked
		}
		m.locks[path] = true
		if m.files[path] == nil {
			m.files[path] = new(inode)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return lock{m, path}, nil
}

type lock struct {
	fs   *FS
	path string
}

func (l lock) Close() error {
	l.fs.mu.Lock()
	defer l.fs.mu.Unlock()
	delete(l.fs.locks, l.path)
	return nil
}

// List implements [disk.FS].
func (m *FS) List(dir string) (names []string, err error) {
	err = m.do(List, dir, func() error {
		for path := range m.files {
			if filepath.Dir(path) == filepath.Clean(dir) {
				names = append(names, filepath.Base(path))
			}
		}
		return nil
	})
	slices.Sort(names)
	return names, err
}

// OpenFile implements [disk.FS].
func (m *FS) OpenFile(path string, flag int) (f disk.File, err error) {
	err = m.do(Open, path, func() error {
		if m.files[path] == nil {
			if flag&os.O_CREATE == 0 {
				return syscall.ENOENT
			}
			m.files[path] = new(inode)
		}
		if flag&os.O_TRUNC != 0 {
			m.files[path].truncate(0)
		}
		f = &file{fs: m, path: path, inode: m.files[path]}
		return nil
	})
	return f, err
}

// Rename implements [disk.FS].
func (m *FS) Rename(from, to string) error {
	return m.do(Rename, from, func() error {
		f := m.files[from]
		if f == nil {
			return syscall.ENOENT
		}
		delete(m.files, from)
		m.files[to] = f
		return nil
	})
}

// Remove implements [disk.FS].
func (m *FS) Remove(path string) error {
	return m.do(Remove, path, func() error {
		if m.files[path] == nil {
			return syscall.ENOENT
		}
		delete(m.files, path)
		return nil
	})
}

// SyncDir implements [disk.FS].
func (m *FS) SyncDir(dir string) error {
	return m.do(SyncDir, dir, func() error {
		inside := func(path string, _ *inode) bool { return filepath.Dir(path) == filepath.Clean(dir) }
		maps.DeleteFunc(m.durable, inside)
		for path, f := range m.files {
			if inside(path, f) {
				m.durable[path] = f
			}
		}
		return nil
	})
}
