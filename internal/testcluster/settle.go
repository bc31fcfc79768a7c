package testcluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/shoalcache/shoal"
)

const (
	maxPoll = 50 * time.Millisecond
	// patience bounds the wait on one node, which may be paused meanwhile.
	patience = time.Second
)

// WaitSettled waits until every live node lists exactly the live nodes, and its
// own WaitSettled returns. If ctx ends first, the error says what was amiss.
func (c *Cluster) WaitSettled(ctx context.Context) error {
	return poll(ctx, func() error {
		nodes := c.Nodes()
		if err := settled(ctx, nodes); err != nil {
			return err
		}
		if !slices.Equal(nodes, c.Nodes()) {
			return errors.New("nodes are still starting or stopping")
		}
		return nil
	})
}

// WaitSettledAmong is WaitSettled for the given nodes alone, such as one side
// of a partition.
func (c *Cluster) WaitSettledAmong(ctx context.Context, numbers ...int) error {
	return poll(ctx, func() error {
		nodes := make([]*shoal.Node, len(numbers))
		for k, i := range numbers {
			if nodes[k] = c.Node(i); nodes[k] == nil {
				return fmt.Errorf("node %d has not started", i)
			}
		}
		return settled(ctx, nodes)
	})
}

func poll(ctx context.Context, check func() error) error {
	for pause := time.Millisecond; ; pause = min(2*pause, maxPoll) {
		err := check()
		if err == nil {
			return nil
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return fmt.Errorf("the cluster did not settle: %w: %w", err, ctx.Err())
		}
	}
}

func settled(ctx context.Context, nodes []*shoal.Node) error {
	if err := agreed(nodes); err != nil {
		return err
	}
	for _, n := range nodes {
		ctx, cancel := context.WithTimeout(ctx, patience)
		err := n.WaitSettled(ctx)
		cancel()
		if err != nil {
			return fmt.Errorf("%s: %w", n.Name(), err)
		}
	}
	return agreed(nodes)
}

func agreed(nodes []*shoal.Node) error {
	var want []string
	for _, n := range nodes {
		want = append(want, n.Name()+"@"+n.Addr())
	}
	slices.Sort(want)
	for _, n := range nodes {
		var got []string
		for _, m := range n.Members() {
			got = append(got, m.Name+"@"+m.Addr)
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			return fmt.Errorf("%s lists %v instead of %v", n.Name(), got, want)
		}
	}
	return nil
}
