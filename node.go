package shoal

import (
	"context"

	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/stats"
)

// Node is one member of a cluster. A process normally has one, but may have many.
type Node struct {
	engine *engine.Engine
}

// New checks cfg and returns a node that has opened nothing yet. Declare caches
// and functions on it, then call [Node.Start].
func New(cfg Config) (*Node, error) {
	checked, err := cfg.check()
	if err != nil {
		return nil, err
	}
	e, err := engine.New(checked, newShards(cfg.Shards))
	if err != nil {
		return nil, err
	}
	warnOfShortSecret(checked)
	return &Node{engine: e}, nil
}

// Start reads [Config.Dir], listens, and joins the cluster. If a seed answers it
// returns once the node has joined. If none does the node starts alone, and
// merges with its peers when they appear. ctx bounds only the start.
//
// Start may be called again if the port or the directory could not be opened.
func (n *Node) Start(ctx context.Context) error { return n.engine.Start(ctx) }

// Shutdown hands the node's slots and copies to the other members, leaves the
// cluster and stops. Calls are served until it is done. It gives up when ctx ends
// or the hand-over stalls, and returns an error; the node stops all the same.
func (n *Node) Shutdown(ctx context.Context) error { return n.engine.Shutdown(ctx) }

// Close stops the node at once. To the other members it has crashed. It may be
// called more than once, and after Shutdown.
func (n *Node) Close() error { return n.engine.Close() }

// WaitSettled returns once every slot has its copies in sync and none is due to
// move, on every member. It does not wait for a copy that no member has room for.
// Only ctx bounds it.
func (n *Node) WaitSettled(ctx context.Context) error { return n.engine.WaitSettled(ctx) }

// Snapshot writes what this node holds into [Config.Dir], while calls go on.
// Nodes do so by themselves when their log has outgrown their data.
func (n *Node) Snapshot(ctx context.Context) error { return n.engine.Snapshot(ctx) }

// Ready returns nil if the node should be sent traffic: it is running, has its
// quorum, is not shutting down, and is not checking with its peers after a pause.
// It is meant for a readiness probe.
func (n *Node) Ready() error { return n.engine.Ready() }

// Name returns the node's name.
func (n *Node) Name() string { return n.engine.Name() }

// Addr returns the host:port that the node advertises. It is empty before Start,
// and for a node with no [Config.Addr].
func (n *Node) Addr() string { return n.engine.Addr() }

// Member is a live node.
type Member struct {
	Name, Addr, Zone string
	// Slots is how many slots it owns.
	Slots int
}

// Members lists the live members by name, this one included. It is empty unless
// the node is running.
func (n *Node) Members() []Member {
	var members []Member
	for _, m := range n.engine.Members() {
		members = append(members, Member(m))
	}
	return members
}

// Stats is a snapshot of one node's figures.
type Stats = stats.Node

// Stats returns this node's figures.
func (n *Node) Stats() Stats { return n.engine.Stats() }

// ClusterStats asks every member for its figures at once. A member that has not
// answered when ctx ends, or else within [Config.Timeout], is listed with an error.
func (n *Node) ClusterStats(ctx context.Context) []stats.Member { return n.engine.ClusterStats(ctx) }
