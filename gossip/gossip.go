// Package gossip tells a node where to look for its peers.
//
// Config.Seeds covers fixed addresses and DNS names. Set Config.Discovery for
// any other source, such as a service registry. A node needs to find only one
// member of its cluster, and learns of the rest from that one.
//
// The machinery that finds the members is in internal/membership.
package gossip

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/shoalcache/shoal/internal/hook"
	"github.com/shoalcache/shoal/internal/network"
)

// Discovery is a source of peers' addresses.
type Discovery interface {
	// Peers returns addresses as "host:port", or as "host" for the node's own
	// port. They may include the node itself and nodes that are down.
	//
	// A node calls Peers for as long as it runs, one call at a time: several
	// times a second at first, then once a second while it is alone and every
	// five seconds otherwise. Peers must return when ctx ends. An error is
	// logged, and addresses returned beside it are still tried.
	Peers(ctx context.Context) ([]string, error)
}

// Func makes a function a [Discovery].
type Func func(ctx context.Context) ([]string, error)

// Peers calls f.
func (f Func) Peers(ctx context.Context) ([]string, error) { return f(ctx) }

// Static returns a [Discovery] that always gives addrs.
func Static(addrs ...string) Discovery {
	addrs = slices.Clone(addrs)
	return Func(func(context.Context) ([]string, error) { return slices.Clone(addrs), nil })
}

// DNS returns a [Discovery] that gives every A and AAAA record of a name, such
// as that of a Kubernetes headless service. name is "host" or "host:port".
func DNS(name string) Discovery {
	return Func(func(ctx context.Context) ([]string, error) {
		e, err := network.ParseEndpoint(name)
		if err == nil && e.Host == "" {
			err = errors.New("it has no host")
		}
		if err != nil {
			return nil, fmt.Errorf("shoal: gossip.DNS(%q): %w", name, err)
		}
		n := hook.From(ctx).Network
		if n == nil {
			n = network.Host{}
		}
		ips, err := e.Resolve(ctx, n)
		if err != nil {
			return nil, fmt.Errorf("shoal: gossip.DNS(%q): %w", name, err)
		}
		addrs := make([]string, len(ips))
		for i, ip := range ips {
			e.Host = ip.String()
			addrs[i] = e.String()
		}
		return addrs, nil
	})
}
