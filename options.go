package shoal

import (
	"errors"
	"time"

	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/store"
)

// WriteOption changes how one write is made. The zero value changes nothing.
type WriteOption struct {
	options proto.Options
	err     error // for which a call refuses it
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
// Most programs want [WaitInSync].
func WaitReplicas(n int) WriteOption {
	return WriteOption{options: proto.Options{Replicas: min(max(n, 0), proto.MaxReplicas)}}
}

// WaitInSync makes the write return only once all the replicas that its slot should
// have hold it: [Config.Copies] − 1, or fewer in a smaller cluster, and none on a node
// that is alone. If they do not in time, the error is [ErrUnknownOutcome].
func WaitInSync() WriteOption { return WriteOption{options: proto.Options{Replicas: proto.InSync}} }

// WithTags gives the entry these tags, by which [Cache.DeleteTag] finds it, in place
// of those that it had. Without it [Cache.Update], [Incr], [Cache.Expire] and a
// function's Set keep an entry's tags, and any other write leaves it with none.
//
// A tag is any string of up to 1,024 bytes, and an entry may have 1,024. Tags count
// against the budget. Given twice in one call, WithTags adds up.
func WithTags(tags ...string) WriteOption {
	longest := 0
	for _, tag := range tags {
		longest = max(longest, len(tag))
	}
	if err := proto.CheckTags(len(tags), longest); err != nil {
		return WriteOption{err: err}
	}
	return WriteOption{options: proto.Options{Retag: true, Tags: store.TagsOf(tags...)}}
}

// NoStore is for the loader of [Cache.GetOrLoadWith] to return. It keeps the result
// for that loader's own caller: it is not stored, and each caller that was waiting
// for it runs its own loader. Any call that is passed NoStore refuses it.
func NoStore() WriteOption { return WriteOption{err: errNoStore} }

var errNoStore = errors.New("shoal: NoStore was passed to a call, so nothing was done; " +
	"return it from the loader of GetOrLoadWith or GetOrLoadManyWith")

// gather applies opts to o, and gives advice on those that look like mistakes.
func gather(advice *engine.Advice, o proto.Options, opts []WriteOption) (proto.Options, error) {
	retagged := false // the first WithTags replaces o's
	for i := range opts {
		opt := &opts[i]
		if opt.err != nil {
			return o, opt.err
		}
		if opt.options.Retag && !retagged {
			o.Retag, o.Tags, retagged = true, opt.options.Tags, true
		} else if opt.options.Retag {
			o.Tags = o.Tags.Union(opt.options.Tags)
			count, longest, _ := o.Tags.Measure()
			if err := proto.CheckTags(count, longest); err != nil {
				return o, err
			}
		}
		if opt.options.HasTTL {
			advice.Duration("WithTTL", opt.options.TTL)
			o.TTL, o.HasTTL = opt.options.TTL, true
		}
		o.KeepTTL, o.Replicas = o.KeepTTL || opt.options.KeepTTL, proto.BothReplicas(o.Replicas, opt.options.Replicas)
	}
	return o, nil
}

// prepare sets w's options, with the cache's settings for those not given.
func (cfg *CacheConfig) prepare(w *proto.Mutation, o proto.Options) {
	w.TTL, w.Grace, w.KeepTTL, w.Replicas = cfg.TTL, cfg.StaleFor, o.KeepTTL, o.Replicas
	if w.Retag, w.Tags = o.Retag, o.Tags; o.HasTTL {
		w.TTL = o.TTL
	}
}
