package collection

import (
	"context"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
)

// HyperLogLog estimates how many different strings it has been given, with a standard
// error of 0.81%, in at most 15 KB. Its counts are the same as Redis's.
//
// Count and Merge take others of any slot or keyspace. They are atomic for those of
// one keyspace and one slot.
type HyperLogLog struct{ handle }

// NewHyperLogLogs declares a keyspace of HyperLogLogs.
func NewHyperLogLogs(n *shoal.Node, name string, cfg shoal.CacheConfig) (*Keyspace[HyperLogLog], error) {
	return declare[codec.HyperLogLog](n, name, cfg, func(h handle) HyperLogLog { return HyperLogLog{h} })
}

// Add counts elements, and reports whether the estimate may have changed.
func (h HyperLogLog) Add(ctx context.Context, elements ...string) (changed bool, err error) {
	return h.do(ctx, datatype.New(datatype.SketchAdd).Text(elements...)).bool()
}

// local is a HyperLogLog in this process.
type local [1]kind.Key

func (l *local) do(b datatype.Builder) reply {
	return reply{Reader: datatype.Read(datatype.Apply(b.Request(), l[:], kind.Env{}).Reply)}
}

// fetchUnion merges HyperLogLogs in this process.
func fetchUnion(ctx context.Context, all []handle) (*local, error) {
	union := new(local)
	for _, h := range all {
		data, err := HyperLogLog{h}.Bytes(ctx)
		if data != nil {
			err = union.do(datatype.New(datatype.SketchMerge).Text(proto.View(data))).err()
		}
		if err != nil {
			return nil, err
		}
	}
	return union, nil
}

// Count estimates the number of different elements in h and the others together.
func (h HyperLogLog) Count(ctx context.Context, others ...HyperLogLog) (int64, error) {
	all, b := handles(h.handle, others), datatype.New(datatype.SketchCount)
	if together(all) {
		return doAll(ctx, all, b).int64()
	}
	union, err := fetchUnion(ctx, all)
	if err != nil {
		return 0, err
	}
	return union.do(b).int64()
}

// Merge adds to h all that the others have been given.
func (h HyperLogLog) Merge(ctx context.Context, others ...HyperLogLog) error {
	all := handles(h.handle, others)
	if together(all) {
		return doAll(ctx, all, datatype.New(datatype.SketchMerge)).err()
	}
	union, err := fetchUnion(ctx, all[1:])
	if err != nil {
		return err
	}
	data, err := union.do(datatype.New(datatype.SketchBytes)).bytes()
	if err != nil {
		return err
	}
	return h.MergeBytes(ctx, data)
}

// Bytes returns h in the form that Redis's GET gives and its SET takes, or nil if it
// does not exist.
func (h HyperLogLog) Bytes(ctx context.Context) ([]byte, error) {
	return h.do(ctx, datatype.New(datatype.SketchBytes)).bytes()
}

// MergeBytes is [HyperLogLog.Merge] for what [HyperLogLog.Bytes] or Redis's GET gave.
// Other bytes are [shoal.ErrDecode].
func (h HyperLogLog) MergeBytes(ctx context.Context, data []byte) error {
	b := datatype.New(datatype.SketchMerge)
	if data != nil {
		b = b.Text(proto.View(data))
	}
	return h.do(ctx, b).err()
}
