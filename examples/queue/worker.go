package main

import (
	"context"
	"errors"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/evict"
)

const (
	queueKey = "emails"
	// patience is how long a job may go unacknowledged before another worker takes it.
	patience = 500 * time.Millisecond
)

type email struct{ To int }

// worker is one replica of the service.
type worker struct {
	node  *shoal.Node
	queue collection.Stream[email]
	group collection.Group[email]
}

func start(ctx context.Context, name string, seeds []string) (*worker, error) {
	node, err := shoal.New(shoal.Config{Name: name, Addr: "127.0.0.1:0", Seeds: seeds})
	if err != nil {
		return nil, err
	}
	// A full cache should refuse a job, and not evict the queue.
	queues, err := collection.NewStreams[email](node, "queues", shoal.CacheConfig{Policy: evict.NoEviction})
	if err != nil {
		return nil, err
	}
	// Only the producers wait for a replica. A delivery or an acknowledgement that
	// is lost in a crash just means that a job is done again.
	return &worker{node, queues.At(queueKey, shoal.WaitInSync()), queues.At(queueKey).Group("senders")}, node.Start(ctx)
}

// enqueue returns nil once a replica has the job. After a crash it may be there twice.
func (w *worker) enqueue(ctx context.Context, job email) error {
	for {
		_, err := w.queue.Add(ctx, job)
		if !errors.Is(err, shoal.ErrUnknownOutcome) || ctx.Err() != nil {
			return err
		}
	}
}

// next returns the jobs that another worker has abandoned, or else waits a while for new ones.
func (w *worker) next(ctx context.Context) ([]collection.Entry[email], error) {
	if jobs, err := w.group.Claim(ctx, w.node.Name(), patience, 10); err != nil || len(jobs) > 0 {
		return jobs, err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return w.group.Read(ctx, w.node.Name(), 10)
}

// work does jobs until ctx ends or something fails. It acknowledges a job only once it is done.
func (w *worker) work(ctx context.Context, send func(email) error) error {
	for ctx.Err() == nil {
		jobs, err := w.next(ctx)
		if err != nil && !passing(err) {
			return err
		}
		for _, job := range jobs {
			if err := send(job.Value); err != nil {
				return err
			}
			if _, err := w.group.Ack(ctx, job.ID); err != nil && !passing(err) {
				return err
			}
		}
	}
	return nil
}

// passing reports an error after which a worker can go on: any job that it leaves
// pending will be claimed.
func passing(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled) || errors.Is(err, shoal.ErrUnknownOutcome)
}
