package endpoint

import (
	"context"
	"time"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/resp"
)

// heat is the hits a second of the cluster's hottest keys. Each member counts its own
// callers' hits, so a key's owner does not know them all.
type heat struct {
	rates map[command.Key]float64
	until time.Duration
}

func (s *Server) clusterHeat(ctx context.Context) *heat {
	const fresh = time.Second
	if h := s.heat.Load(); h != nil && s.uptime() < h.until {
		return h
	}
	ctx, cancel := context.WithTimeout(ctx, fresh)
	defer cancel()
	h := &heat{rates: map[command.Key]float64{}}
	for _, m := range s.engine.ClusterStats(ctx) {
		for i := 0; m.Stats != nil && i < len(m.Stats.Caches); i++ {
			cache := &m.Stats.Caches[i]
			for _, hot := range cache.HotKeys {
				if !hot.Truncated && cache.Policy != evict.AllKeysLFU.String() && cache.Policy != evict.VolatileLFU.String() {
					h.rates[command.Key{Cache: cache.Name, Name: string(hot.Key)}] += hot.Rate
				}
			}
		}
	}
	h.until = s.uptime() + fresh
	s.heat.Store(h)
	return h
}

// addHeat raises the reply to OBJECT FREQ by the hits on other members.
func (c *conn) addHeat(key string) {
	if v, _, _ := resp.Parse(c.B[c.replyAt:]); v.Type == resp.Integer {
		if rate := c.s.clusterHeat(c.ctx).rates[command.Key{Cache: string(c.db), Name: key}]; rate > 0 {
			c.B = c.B[:c.replyAt]
			c.Int64(max(v.Int, int64(meter.FrequencyAt(rate))))
		}
	}
}
