// Package disk keeps a node's records in a directory, as a snapshot and the
// logs written since. It knows nothing of what the records mean.
// docs/disk-format.md describes the files and the rules of recovery.
package disk

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

// Errors that callers can tell apart with [errors.Is].
var (
	ErrLocked       = errors.New("in use by another node")
	ErrNewerFormat  = errors.New("in a newer format")
	ErrOtherCluster = errors.New("written by another cluster")
	ErrClosed       = errors.New("shoal: the directory is closed")

	errNotReplayed = errors.New("shoal: the directory has not been replayed")
	errReplayed    = errors.New("shoal: the directory was already replayed")
	errBacklog     = errors.New("the disk cannot keep up with the writes")
	errTooLarge    = errors.New("a record is over 256 MiB")
)

// Sync says when the log is synced without being asked.
type Sync uint8

const (
	// SyncEverySecond syncs a record within a second.
	SyncEverySecond Sync = iota
	// SyncAlways syncs every write to the log.
	SyncAlways
	// SyncNever leaves it to the operating system.
	SyncNever
)

// Seq numbers the records appended since [Open], from 1.
type Seq uint64

// Options configures [Open].
type Options struct {
	// Cluster must match the one that wrote the directory.
	Cluster string
	Sync    Sync
	// Clock is the clock that deadlines are read on.
	Clock clock.Clock
	// Logger may be nil.
	Logger *slog.Logger
	// FS is nil for the real file system.
	FS FS
}

// Stats describes a [Dir].
type Stats struct {
	// LogBytes and SnapshotBytes are what a restart would read.
	LogBytes, SnapshotBytes int64
	// Snapshots counts those finished, Errors the failures of the log and of
	// snapshots, and Syncs those of the log, all since Open.
	Snapshots, Errors, Syncs uint64
	LastSnapshot             time.Time
	LastSnapshotTook         time.Duration
	LastError                string
	// Failing is set while records are not being saved, and Damaged if Replay
	// set the files aside.
	Failing, Damaged bool
}

// Dir is an open directory. Its methods are safe for concurrent use.
type Dir struct {
	path    string
	fs      FS
	cluster clusterID
	policy  Sync
	clock   clock.Clock
	logger  *slog.Logger
	lock    io.Closer

	versionOf func(first byte) byte

	wanted  chan struct{}
	wake    chan struct{} // tells the writer that there is work
	closing chan struct{} // closed when Close begins
	stopped chan struct{} // closed when the writer has exited
	closed  chan struct{} // closed when Close has finished

	// turn is held by Replay, Snapshot or Close, and guards the fields below it.
	turn     chan struct{}
	replayed bool
	base     uint64 // the generation that a restart would begin with
	gen      uint64 // the newest log's generation

	// These change under mu and are read without it.
	last    atomic.Uint64
	crowded atomic.Bool           // the backlog is over softBound
	failure atomic.Pointer[error] // set from a failure until a snapshot mends it

	mu sync.Mutex // never held during I/O
	// dropping is set while no log takes records. It clears before failure does,
	// when the mending snapshot begins its log.
	dropping bool
	running  bool // the writer was started
	stopping bool // the writer's next pass is its last
	exited   bool // the writer runs no more callbacks
	queue    queue
	room     chan struct{} // closed when crowded clears; nil if no one waits
	next     *round        // the sync that is asked for and not begun
	flying   *round        // the sync under way
	ready    []callback
	handover *handover
	accepted Seq // the newest record that was not dropped
	synced   Seq
	content  int64 // where the last synced record of the current log ends
	logSize  int64 // of the current log
	pace     pace
	stats    Stats
	closeErr error
}

// Open creates the directory if need be, and locks it. It refuses one that is
// in use, of a newer format or of another cluster, and changes nothing in it.
func Open(path string, o Options) (*Dir, error) {
	d := &Dir{
		path: path, fs: o.FS, cluster: newClusterID(o.Cluster), policy: o.Sync, clock: o.Clock, logger: o.Logger,
		wanted: make(chan struct{}, 1), wake: make(chan struct{}, 1), turn: make(chan struct{}, 1),
		closing: make(chan struct{}), stopped: make(chan struct{}), closed: make(chan struct{}),
		dropping: true,
	}
	if d.clock == (clock.Clock{}) {
		d.clock = clock.New()
	}
	if d.logger == nil {
		d.logger = slog.New(slog.DiscardHandler)
	}
	if err := d.claim(); err != nil {
		return nil, fmt.Errorf("shoal: directory %s: %w", path, err)
	}
	return d, nil
}

func (d *Dir) claim() (err error) {
	if d.fs == nil {
		d.fs = osFS{}
		// The process may change its working directory later.
		if d.path, err = filepath.Abs(d.path); err != nil {
			return err
		}
	}
	if err := d.fs.MkdirAll(d.path); err != nil {
		return fmt.Errorf("%w; set Config.Dir to a directory that this process may write", err)
	}
	// The first check spares a refused directory the lock file. Only the second,
	// under the lock, is sure.
	if err := d.checkOwner(); err != nil {
		return err
	}
	if d.lock, err = d.fs.Lock(d.join(lockName)); errors.Is(err, ErrLocked) {
		return fmt.Errorf("%w; give each node its own Config.Dir", err)
	} else if err != nil {
		return fmt.Errorf("%w; set Config.Dir to a directory that this process may write", err)
	}
	if err := d.checkOwner(); err != nil {
		_ = d.lock.Close()
		return err
	}
	return nil
}

// Err returns nil unless saving is failing now.
func (d *Dir) Err() error {
	if err := d.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// Stats returns the current figures.
func (d *Dir) Stats() Stats {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := d.stats
	s.Failing = d.Err() != nil
	return s
}

// Close ends any snapshot, writes and syncs what was appended, and unlocks the
// directory. It returns an error if records were left unsaved. Later appends are
// dropped, and waiting for them fails with [ErrClosed].
func (d *Dir) Close() error {
	d.mu.Lock()
	again := isClosed(d.closing)
	if !again {
		close(d.closing)
	}
	d.mu.Unlock()
	if again {
		<-d.closed
		return d.closeErr
	}

	d.turn <- struct{}{} // never given back
	d.mu.Lock()
	d.stopping = true
	d.pace.stop()
	d.setCrowded(false)
	running := d.running
	d.mu.Unlock()
	if running {
		signal(d.wake)
		<-d.stopped
	}
	d.closeErr = errors.Join(d.Err(), d.lock.Close())
	close(d.closed)
	return d.closeErr
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
