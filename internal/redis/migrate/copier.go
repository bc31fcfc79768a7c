package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/shoalcache/shoal/internal/archive"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/rdb"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/internal/slot"
)

const (
	notCopied = math.MaxInt64
	mostStale = 4096 // keys that wait for their turn
	groupKeys = 32   // in one transaction

	longestRest = 5 * time.Second
)

// copier copies stale keys whole from the primary, which is ahead of the stream. It
// reads each in one transaction with the primary's offset, and so knows exactly which
// of the commands to come are part of the copy already. The key is held until then.
type copier struct {
	*Importer
	conn      *server
	id        string // of the stream's history
	clustered bool
	release   int // the primary's major version. PEXPIRETIME came with 7

	at     int64            // the end of the command that is being taken
	held   map[source]int64 // the offset of each key's copy, or notCopied
	marked []source         // those that are not copied
	next   time.Time        // before which the primary is left alone
}

func (c *copier) holds(k source) bool    { return c.held[k] >= c.at }
func (c *copier) isMarked(k source) bool { return c.held[k] == notCopied }

func (c *copier) mark(k source) {
	if !c.isMarked(k) {
		c.held[k], c.marked = notCopied, append(c.marked, k)
	}
}

// forget has the keys that are held copied again.
func (c *copier) forget() {
	for k, offset := range c.held {
		if offset >= c.at {
			c.mark(k)
		}
	}
}

func (c *copier) reset() { c.held, c.marked = map[source]int64{}, nil }

// due returns how long it is until the marked keys should be copied.
func (c *copier) due() time.Duration {
	if len(c.marked) >= mostStale {
		return 0
	}
	return time.Until(c.next)
}

// keysOf asks the primary for a command's keys.
func (c *copier) keysOf(args []string) ([]string, error) {
	v, err := c.conn.ask(append([]string{"COMMAND", "GETKEYS"}, args...)...)
	if errors.As(err, new(broken)) {
		return nil, err
	}
	return v.Strings(), nil
}

// copy copies the marked keys. A large key that is written all the time would keep the
// primary busy, so it then rests for several times as long as the primary took.
func (c *copier) copy(ctx context.Context) error {
	maps.DeleteFunc(c.held, func(_ source, offset int64) bool { return offset < c.at })
	loader, err := archive.NewLoader(ctx, unwatched{c.To})
	if err != nil {
		return err
	}
	var busy time.Duration
	groups := c.groups()
	offsets := make([]int64, 0, len(groups))
	for round := range slices.Chunk(groups, 16) {
		began := time.Now()
		if err = c.request(round); err != nil {
			break
		}
		busy += time.Since(began)
		for _, group := range round {
			var offset int64
			if offset, err = c.receive(group, loader); err != nil {
				break
			}
			offsets = append(offsets, offset)
		}
		if err != nil {
			break
		}
	}
	loaded, closing := loader.Close()
	if c.dropped(loaded); err != nil || closing != nil {
		return cmp.Or(closing, err)
	}
	for i, group := range groups {
		for _, k := range group {
			c.held[k] = offsets[i]
		}
	}
	c.Counts.Copied.Add(int64(len(c.marked)))
	c.marked, c.next = nil, time.Now().Add(min(max(9*busy, 10*time.Millisecond), longestRest))
	return c.lost()
}

// groups parts the marked keys into those that one transaction may read.
func (c *copier) groups() (groups [][]source) {
	home := func(k source) int {
		if c.clustered {
			return slot.Of(k.key)
		}
		return k.db
	}
	slices.SortFunc(c.marked, func(a, b source) int { return home(a) - home(b) })
	for rest := c.marked; len(rest) > 0; {
		n := 1
		for n < min(len(rest), groupKeys) && home(rest[n]) == home(rest[0]) {
			n++
		}
		groups, rest = append(groups, rest[:n]), rest[n:]
	}
	return groups
}

// request returns once the primary has begun to answer.
func (c *copier) request(groups [][]source) error {
	for _, group := range groups {
		c.conn.Send("MULTI")
		if c.clustered {
			c.conn.Send("PING") // a cluster has one database, and some refuse SELECT
		} else {
			c.conn.Send("SELECT", strconv.Itoa(group[0].db))
		}
		c.conn.Send("INFO", "replication")
		for _, k := range group {
			if c.conn.Send("DUMP", k.key); c.release >= 7 {
				c.conn.Send("PEXPIRETIME", k.key)
			} else {
				c.conn.Send("PTTL", k.key)
			}
		}
		c.conn.Send("EXEC")
	}
	err := c.conn.Flush()
	if err == nil {
		_, err = c.conn.In.Peek(1)
	}
	return classify("DUMP", err)
}

func (c *copier) reply() (resp.Value, error) {
	v, err := c.conn.Receive()
	return v, classify("copying a key with MULTI, INFO and DUMP", cmp.Or(err, v.Err()))
}

// receive takes the replies for one group, a key at a time, and returns its offset.
func (c *copier) receive(group []source, loader *archive.Loader) (int64, error) {
	commands := 2 + 2*len(group)
	for range 1 + commands { // OK, and QUEUED for each
		if _, err := c.reply(); err != nil {
			return 0, err
		}
	}
	if head, err := line(c.conn.In); err != nil || head != "*"+strconv.Itoa(commands) {
		return 0, cmp.Or[error](err, broken{fmt.Errorf("EXEC was answered with %.200q", head)})
	}
	_, selecting := c.reply()
	state, err := c.reply()
	if err = cmp.Or(selecting, err); err != nil {
		return 0, err
	}
	if id := info(state.Text).text("master_replid"); id != "" && id != c.id {
		return 0, broken{errors.New("the server has begun another history")}
	}
	for _, k := range group {
		payload, dumping := c.reply()
		life, err := c.reply()
		if err = cmp.Or(dumping, err); err == nil {
			err = c.store(k, payload, life.Int, loader)
		}
		if err != nil {
			return 0, err
		}
	}
	return info(state.Text).offset(), nil
}

func (c *copier) store(k source, payload resp.Value, life int64, loader *archive.Loader) (err error) {
	e, now := rdb.Entry{DB: k.db, Key: k.key}, time.Now()
	if payload.Type != resp.Null {
		p, _ := c.Mapping.place(k)
		if e.Value, e.Loss, err = rdb.RestoreLong(payload.Text, now, longestIn(c.Forms[p.cache])); err != nil {
			return fmt.Errorf("the DUMP of the key %.80q: %w", k.key, err)
		}
	}
	if life >= 0 && c.release >= 7 {
		e.Deadline = time.UnixMilli(life)
	} else if life >= 0 {
		e.Deadline = time.UnixMilli(now.UnixMilli() + life)
	}
	if len(k.key) > proto.MaxKey {
		e.Loss = rdb.LongKey
	}
	var rec archive.Record
	if !c.convert(&e, &rec) {
		return nil
	}
	// A record that is past its deadline on arrival would leave the old value there.
	if rec.Kind == kind.Missing || life >= 0 && e.Deadline.Sub(now) < 10*time.Second {
		if err := loader.Add(&archive.Record{Cache: rec.Cache, Key: rec.Key}); err != nil || rec.Kind == kind.Missing {
			return err
		}
	}
	return emit(&rec, e.Value, loader.Add)
}
