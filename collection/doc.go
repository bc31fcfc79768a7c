// Package collection gives a cluster Redis's data types: hashes, lists, sets, sorted
// sets, streams, bitmaps, HyperLogLogs and geo sets.
//
//	scores, err := collection.NewSortedSets(node, "scores", shoal.CacheConfig{})
//	_, err = scores.At("2026-12").Incr(ctx, "ada", 50)
//	top, err := scores.At("2026-12").RangeDesc(ctx, 0, 9)
//
// A collection lives under one key, on that key's owner, and each call is atomic. A
// change takes logarithmic time, and only what changed is sent to replicas and to
// the disk. A collection expires or is evicted as a whole.
//
// A missing key reads as an empty collection, and a missing field, member or element
// is [shoal.ErrNotFound]. A hash, list, set, sorted set or geo set goes when its last
// element does. A key of another kind is [shoal.ErrWrongType]. Indexes are Redis's:
// start and stop are both included, and negative ones count from the end. A limit of
// zero or less is no limit.
//
// An element has at most 32 MiB, and a call's arguments or its reply at most 40 MiB;
// past that the error is [shoal.ErrTooLarge], and nothing changes. The All methods
// page through a collection of any size. They are no snapshot, and the loop's body
// may use the collection.
package collection
