package shoal

import (
	"time"

	"github.com/shoalcache/shoal/internal/proto"
)

// WriteOption changes how one write is made. The zero value changes nothing.
type WriteOption struct{ options proto.Options }

// WithTTL gives the entry exactly this long to live, in place of the cache's TTL.
// Zero means for ever, and a negative duration that it has already expired.
func WithTTL(d time.Duration) WriteOption { return WriteOption{proto.Options{TTL: d, HasTTL: true}} }

// KeepTTL leaves an existing key's deadline as it is. A new key gets the TTL.
func KeepTTL() WriteOption { return WriteOption{proto.Options{KeepTTL: true}} }

// WaitReplicas makes the write return only once n replicas hold it, so that it
// survives the crash of its owner. If they do not in time, the error is
// [ErrUnknownOutcome]. A slot has [Config.Copies] − 1 replicas at most, and a
// node that is alone has none: there the write is applied and gives that error.
func WaitReplicas(n int) WriteOption { return WriteOption{proto.Options{Replicas: n}} }

// gather applies opts to o.
func gather(o proto.Options, opts []WriteOption) proto.Options {
	for _, opt := range opts {
		if opt.options.HasTTL {
			o.TTL, o.HasTTL = opt.options.TTL, true
		}
		o.KeepTTL, o.Replicas = o.KeepTTL || opt.options.KeepTTL, max(o.Replicas, opt.options.Replicas)
	}
	return o
}

// prepare sets w's options, with the cache's settings for those not given.
func (cfg *CacheConfig) prepare(w *proto.Mutation, o proto.Options) {
	w.TTL, w.Grace, w.KeepTTL, w.Replicas = cfg.TTL, cfg.StaleFor, o.KeepTTL, o.Replicas
	if o.HasTTL {
		w.TTL = o.TTL
	}
}
