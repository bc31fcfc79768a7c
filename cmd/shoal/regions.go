package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/region"
)

// bridge joins the node to other regions, if any setting speaks of them.
func (s *settings) bridge(n *shoal.Node) (err error) {
	if s.Region == "" && s.RegionAddr == "" && len(s.RegionPeers)+len(s.RegionSecrets)+len(s.RegionCaches) == 0 {
		return nil
	}
	cfg := region.Config{Name: s.Region, Addr: s.RegionAddr, Secrets: s.RegionSecrets, Peers: map[string][]string{}, Caches: map[string]region.Mode{}}
	for _, peer := range s.RegionPeers {
		name, addr, found := strings.Cut(peer, "@")
		if !found {
			err = errors.Join(err, fmt.Errorf("--region-peers has %q; write region@host:port for each address, as in us@cache.us.example.com:7947", peer))
		}
		cfg.Peers[strings.TrimSpace(name)] = append(cfg.Peers[strings.TrimSpace(name)], addr)
	}
	modes := map[string]region.Mode{"invalidate": region.Invalidate, "mirror": region.Mirror}
	for _, cache := range s.RegionCaches {
		at := strings.LastIndex(cache, ":")
		name, mode := strings.TrimSpace(cache[:max(at, 0)]), modes[strings.ToLower(strings.TrimSpace(cache[at+1:]))]
		if name == "" || mode == 0 || cfg.Caches[name] != 0 {
			err = errors.Join(err, fmt.Errorf("--region-caches has %q; write name:invalidate or name:mirror, once for each cache; database 0 is called redis", cache))
		}
		cfg.Caches[name] = mode
	}
	if err == nil {
		_, err = region.NewBridge(n, cfg)
	}
	return err
}
