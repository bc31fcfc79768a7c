package shoal

import (
	"errors"
	"time"

	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/proto"
)

// WriteOption changes how one write is made. The zero value changes nothing.
type WriteOption struct {
	options proto.Options
	noStore bool
}

// WithTTL gives the entry exactly this long to live, in place of the cache's TTL.
// Zero means for ever, and a negative duration that it has already expired. A
// duration within a millisecond of zero draws a warning, as a number without its unit.
func WithTTL(d time.Duration) WriteOption {
	return WriteOption{options: proto.Options{TTL: d, HasTTL: true}}
}

// KeepTTL leaves an existing key's deadline as it is. A new key gets the TTL.
func KeepTTL() WriteOption { return WriteOption{options: proto.Options{KeepTTL: true}} }

// WaitReplicas makes the write return only once n replicas hold it, so that it
// survives the crash of its owner. If they do not in time, the error is
// [ErrUnknownOutcome]. A slot has [Config.Copies] − 1 replicas at most, and a
// node that is alone has none: there the write is applied and gives that error.
func WaitReplicas(n int) WriteOption { return WriteOption{options: proto.Options{Replicas: n}} }

// NoStore, among the options that the loader of [Cache.GetOrLoadWith] returns, keeps
// its result for its own caller: it is not stored, and each caller that was waiting
// for it runs its own loader. Any call that is passed NoStore refuses it.
func NoStore() WriteOption { return WriteOption{noStore: true} }

var errNoStore = errors.New("shoal: NoStore was passed to a call, so nothing was done; " +
	"return it from the loader of GetOrLoadWith or GetOrLoadManyWith")

// gather applies opts to o, and gives advice on those that look like mistakes.
func gather(advice *engine.Advice, o proto.Options, opts []WriteOption) (proto.Options, error) {
	for _, opt := range opts {
		if opt.noStore {
			return o, errNoStore
		}
		if opt.options.HasTTL {
			advice.Duration("WithTTL", opt.options.TTL)
			o.TTL, o.HasTTL = opt.options.TTL, true
		}
		o.KeepTTL, o.Replicas = o.KeepTTL || opt.options.KeepTTL, max(o.Replicas, opt.options.Replicas)
	}
	return o, nil
}

// prepare sets w's options, with the cache's settings for those not given.
func (cfg *CacheConfig) prepare(w *proto.Mutation, o proto.Options) {
	w.TTL, w.Grace, w.KeepTTL, w.Replicas = cfg.TTL, cfg.StaleFor, o.KeepTTL, o.Replicas
	if o.HasTTL {
		w.TTL = o.TTL
	}
}
