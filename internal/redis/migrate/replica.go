package migrate

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal/internal/redis/resp"
)

// unsynced is the offset of a replica that has yet to load its snapshot.
const unsynced = -1

// replica follows one primary, through any number of connections.
type replica struct {
	applier
	options  resp.Options
	progress Progress
	addr     atomic.Pointer[string] // of the primary, which a failover may change
	// applied is the offset up to which the cluster has everything, or unsynced.
	applied  atomic.Int64
	attached atomic.Bool // it has a connection that the primary streams to

	id      string
	written bool // the cluster may have keys from an earlier snapshot
	reached bool // the primary has answered PSYNC once, so the settings are right
}

// run returns only with a failure that will not pass, or once ctx has ended.
func (r *replica) run(ctx context.Context) error {
	defer r.close()
	for pause, told := time.Duration(0), ""; ; pause = min(2*pause+50*time.Millisecond, 2*time.Second) {
		addr := *r.addr.Load()
		err := r.session(ctx, addr)
		if r.attached.Swap(false) {
			pause, told = 0, ""
		}
		refusal, _ := errors.AsType[resp.ReplyError](err)
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, ErrLoss), errors.Is(err, errResharded):
			return err
		case errors.Is(err, errResync):
			r.id = ""
			r.applied.Store(unsynced)
		case !errors.As(err, new(broken)), !r.reached && !strings.HasPrefix(string(refusal), "LOADING"):
			return fmt.Errorf("%s: %w", addr, err)
		}
		if told != err.Error() {
			told = err.Error()
			r.Note("%s: %s; connecting again", addr, told)
		}
		if !sleep(ctx, pause) {
			return nil
		}
	}
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// session follows the primary until a connection to it breaks. Work on the cluster is
// never left half done for that reason, so the next session can go on from its offset.
func (r *replica) session(ctx context.Context, addr string) error {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	connected, disconnect := context.WithCancel(ctx)
	defer disconnect()
	if err := r.connectCopier(connected, addr); err != nil {
		return err
	}
	link, err := dialServer(connected, addr, r.options)
	if err != nil {
		return err
	}
	at, snapshot, err := link.sync(position{r.id, r.offset})
	if err != nil {
		return err
	}
	var t *transfer
	if r.reached = true; snapshot {
		if t, err = r.beginSnapshot(ctx, addr, link); err != nil {
			return err
		}
	} else {
		r.Note("%s: resumed at offset %d", addr, at.offset)
		r.stale.forget() // the copies may be from a history that a failover has ended
	}
	tasks.Go(func() { r.acknowledge(connected, link) })
	if snapshot {
		if err := r.loadSnapshot(ctx, t); err != nil {
			return err
		}
		r.Note("%s: loaded the snapshot, and now following the stream", addr)
		r.applied.Store(at.offset)
	}
	r.id, r.stale.id, r.offset = at.id, at.id, at.offset
	r.attached.Store(true)

	batches, failure := make(chan []command, 1), error(nil)
	tasks.Go(func() {
		defer close(batches)
		for failure == nil {
			var batch []command
			batch, failure = readBatch(link.In)
			select {
			case batches <- batch:
			case <-connected.Done():
				return
			}
		}
	})
	if err := r.follow(ctx, batches); err != nil {
		return err
	}
	return failure
}

func (r *replica) connectCopier(ctx context.Context, addr string) (err error) {
	c := r.stale
	if c.conn, err = dialServer(ctx, addr, r.options); err != nil {
		return err
	}
	about, err := c.conn.ask("INFO", "server")
	major, _, _ := strings.Cut(info(about.Text).text("redis_version"), ".")
	if c.release, _ = strconv.Atoi(major); err == nil && c.clustered {
		_, _ = c.conn.Do("READONLY") // for when it has become a replica
	}
	return err
}

func (r *replica) beginSnapshot(ctx context.Context, addr string, link *server) (*transfer, error) {
	r.id = ""
	r.applied.Store(unsynced)
	r.stale.reset()
	if r.written {
		r.Note("%s: starting again from a new snapshot, after removing what the last one brought", addr)
		if err := r.clear(ctx, r.Mapping.Caches(), r.owns); err != nil {
			return nil, err
		}
	}
	r.written = true
	return beginTransfer(link.In)
}

func (r *replica) loadSnapshot(ctx context.Context, t *transfer) (err error) {
	r.db, err = r.load(ctx, unwatched{r.To}, t.in, r.progress)
	if err != nil && !errors.Is(err, ErrLoss) && t.severed() {
		return broken{fmt.Errorf("the snapshot broke off: %w", err)}
	} else if err != nil {
		return err
	}
	return t.end()
}

// acknowledge tells the primary what has been applied, so WAIT there counts the cluster.
func (r *replica) acknowledge(ctx context.Context, link *server) {
	for sleep(ctx, 50*time.Millisecond) {
		var err error
		if offset := r.applied.Load(); offset == unsynced {
			_ = link.Conn().SetWriteDeadline(time.Now().Add(time.Minute))
			_, err = link.Conn().Write([]byte("\n"))
		} else {
			link.Send("REPLCONF", "ACK", strconv.FormatInt(offset, 10))
			err = link.Flush()
		}
		if err != nil {
			return // the reader fails too
		}
	}
}

// follow applies batches until there are no more.
func (r *replica) follow(ctx context.Context, batches <-chan []command) error {
	for {
		var due <-chan time.Time
		if len(r.stale.marked) == 0 {
			r.applied.Store(r.offset)
		} else if wait := r.stale.due(); wait > 0 {
			due = time.After(wait)
		} else if err := r.stale.copy(ctx); err != nil {
			return err
		} else {
			continue
		}
		select {
		case batch, more := <-batches:
			if !more {
				return nil
			}
			if err := r.apply(ctx, batch); err != nil {
				return err
			}
		case <-due:
		}
	}
}
