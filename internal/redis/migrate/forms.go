package migrate

import (
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/rdb"
)

// A Redis string may be text, a number, a bitmap or a HyperLogLog. Only the form of
// the cache that it goes to says which.

func holdsTrees(form codec.Form) bool { return form == codec.Bitmaps || form == codec.HyperLogLogs }

// longestIn returns the length of the longest string that a cache can take.
func longestIn(form codec.Form) uint64 {
	if form == codec.Bitmaps {
		return 512 << 20
	}
	return proto.MaxValue
}

// fromRedis returns a string as a cache stores it, or else why it cannot.
func fromRedis(s string, form codec.Form, decimals codec.Decimals) (rdb.Value, rdb.Loss) {
	if uint64(len(s)) > longestIn(form) {
		return rdb.Value{}, rdb.LongValue
	}
	switch form {
	case codec.Integer:
		if stored, ok := decimals.Stored(s); ok {
			return rdb.Value{Kind: kind.Plain, Text: stored}, ""
		}
		return rdb.Value{}, "a string that is no integer, for a cache of integers"
	case codec.Bitmaps:
		return rdb.Value{Kind: kind.Bitmap, Root: datatype.BitmapOf(s)}, ""
	case codec.HyperLogLogs:
		if root, ok := datatype.SketchOf(s); ok {
			return rdb.Value{Kind: kind.HyperLogLog, Root: root}, ""
		}
		return rdb.Value{}, "a string that is no HyperLogLog, for a cache of those"
	}
	return rdb.Value{Kind: kind.Plain, Text: s}, ""
}
