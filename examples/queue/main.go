// Command queue has three nodes work through a queue of jobs. The node that owns
// the queue crashes with jobs in hand. It checks that every job is done all the same.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal/collection"
)

const emails = 300

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

// outbox stands for the mail server.
type outbox struct {
	mu       sync.Mutex
	sent     map[int]bool
	repeats  int
	complete func()
}

func (o *outbox) send(e email) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.sent[e.To] {
		o.repeats++
	}
	if o.sent[e.To] = true; len(o.sent) == emails {
		o.complete()
	}
	return nil
}

func run(ctx context.Context, out io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()

	var seeds []string
	var workers []*worker
	for _, name := range []string{"a", "b", "c"} {
		w, err := start(ctx, name, seeds)
		if err != nil {
			return err
		}
		defer func() { _ = w.node.Shutdown(ctx) }()
		seeds, workers = append(seeds, w.node.Addr()), append(workers, w)
	}
	if err := workers[2].node.WaitSettled(ctx); err != nil {
		return err
	}
	i := slices.IndexFunc(workers, func(w *worker) bool { return w.node.Locate(queueKey).Owner == w.node.Name() })
	if i < 0 {
		return errors.New("the queue has no owner")
	}
	owner := workers[i]
	survivors := slices.Delete(workers, i, i+1)

	// The owner takes the first jobs, and will never finish them.
	if err := errors.Join(owner.group.Create(ctx, collection.ID{}), survivors[0].enqueueAll(ctx, 0, 10)); err != nil {
		return err
	}
	held, err := owner.next(ctx)
	if err != nil {
		return err
	}

	tasks, working := errgroup.WithContext(ctx)
	working, stop := context.WithCancel(working)
	defer stop()
	box := &outbox{sent: map[int]bool{}, complete: stop}
	for _, w := range survivors {
		tasks.Go(func() error { return w.work(working, box.send) })
	}
	tasks.Go(func() error {
		if err := survivors[0].enqueueAll(ctx, 10, emails/2); err != nil {
			return err
		}
		tasks.Go(owner.node.Close) // to the others, a crash
		return survivors[1].enqueueAll(ctx, emails/2, emails)
	})
	if err := tasks.Wait(); err != nil {
		return err
	}
	if len(box.sent) != emails {
		return fmt.Errorf("%d of %d emails were sent", len(box.sent), emails)
	}
	_, err = fmt.Fprintf(out, "the queue's owner crashed with %d jobs in hand\nall %d emails were sent, %d of them more than once\n",
		len(held), emails, box.repeats)
	return err
}

func (w *worker) enqueueAll(ctx context.Context, from, to int) error {
	for n := from; n < to; n++ {
		if err := w.enqueue(ctx, email{To: n}); err != nil {
			return err
		}
	}
	return nil
}
