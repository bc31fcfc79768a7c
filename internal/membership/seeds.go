package membership

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/network"
)

// ParseSeeds checks Config.Seeds, and returns them as "host" or "host:port"
// without space, empty entries or repeats. It does no I/O.
func ParseSeeds(seeds []string) ([]string, error) {
	var clean []string
	for _, seed := range seeds {
		if strings.TrimSpace(seed) == "" {
			continue
		}
		e, err := parseSeed(seed)
		if err != nil {
			return nil, fmt.Errorf("shoal: Config.Seeds: %w", err)
		}
		if s := e.String(); !slices.Contains(clean, s) {
			clean = append(clean, s)
		}
	}
	return clean, nil
}

func parseSeed(seed string) (network.Endpoint, error) {
	e, err := network.ParseEndpoint(seed)
	switch ip, _ := e.IP(); {
	case err != nil:
	case e.HasPort && e.Port == 0:
		err = errors.New("port 0 cannot be dialed; give the port that the peer listens on")
	case ip.Zone() != "":
		err = errors.New("a link-local address cannot be shared with peers; use one with no zone")
	case e.Wildcard():
		e.Host = "localhost" // as in net.Dial, so a node's own Config.Addr is a valid seed
	}
	if err != nil {
		return e, fmt.Errorf("%q: %w", seed, err)
	}
	return e, nil
}
