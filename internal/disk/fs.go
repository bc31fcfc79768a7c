package disk

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// FS is the file system under a [Dir]. What it creates is for its owner alone.
type FS interface {
	// MkdirAll durably creates a directory and its parents.
	MkdirAll(path string) error
	// Lock creates a file if need be and holds it until the result is closed or
	// the process dies. It fails with ErrLocked if anyone else holds it.
	Lock(path string) (io.Closer, error)
	// List returns the names of the files in a directory.
	List(path string) ([]string, error)
	// OpenFile opens a file with the flags of [os.OpenFile].
	OpenFile(path string, flag int) (File, error)
	// Rename moves a file, replacing any at the new path.
	Rename(from, to string) error
	// Remove deletes a file.
	Remove(path string) error
	// SyncDir makes a directory's names durable.
	SyncDir(path string) error
}

// File is an open file of an [FS].
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	Sync() error
}

// osFS is the real file system.
type osFS struct{}

func (o osFS) MkdirAll(path string) error {
	var missing []string
	for p := path; p != filepath.Dir(p); p = filepath.Dir(p) {
		if _, err := os.Stat(p); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		missing = append(missing, p)
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return err
	}
	for _, p := range missing {
		// A parent may be writable and not readable.
		if err := o.SyncDir(filepath.Dir(p)); err != nil && !errors.Is(err, fs.ErrPermission) {
			return err
		}
	}
	return nil
}

func (osFS) Lock(path string) (io.Closer, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := lockFile(f); err != nil {
		_ = f.Close()
		return nil, err
	}
	return heldLock{f}, nil
}

type heldLock struct{ f *os.File }

// Close unlocks first: a child between fork and exec shares the descriptor, and
// would keep the lock for that moment.
func (l heldLock) Close() error { return errors.Join(unlockFile(l.f), l.f.Close()) }

func (osFS) List(path string) ([]string, error) {
	entries, err := os.ReadDir(path)
	var names []string
	for _, e := range entries {
		if e.Type()&^fs.ModeSymlink == 0 {
			names = append(names, e.Name())
		}
	}
	return names, err
}

func (osFS) OpenFile(path string, flag int) (File, error) {
	f, err := os.OpenFile(path, flag, 0o600)
	if err != nil {
		return nil, err
	}
	if flag == os.O_WRONLY {
		// A log restored from a copy may have a wider mode. Some volumes have no modes.
		_ = f.Chmod(0o600)
	}
	return osFile{f}, nil
}

func (osFS) Rename(from, to string) error { return os.Rename(from, to) }
func (osFS) Remove(path string) error     { return os.Remove(path) }
func (osFS) SyncDir(path string) error    { return syncDir(path) }

type osFile struct{ *os.File }

func (f osFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}
