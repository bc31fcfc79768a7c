// Package shoal turns the replicas of a service into one shared cache, with no
// cache server to run.
//
// Each replica makes a [Node] with [New], declares its caches with [NewCache],
// and calls [Node.Start]. The nodes find each other, divide 16,384 hash slots
// between them, and keep a second copy of each slot on another node. Any node
// serves any key. Keys that a node reads often are kept in its own memory under
// a lease, which the key's owner revokes before a write takes effect.
//
// While no node fails, every key is linearizable, through joins and
// [Node.Shutdown] too. While replicas keep up, one crash loses only the writes of
// the last few milliseconds, and none made with [WaitInSync]. After a partition
// a key holds its latest value or is a miss. The page docs/guarantees.md in the
// repository has the details.
//
// Collections, messages, locks, rate limits, backups, regions and a Redis
// endpoint are in packages of their own, which this one does not link.
//
// Everything here is safe for concurrent use.
package shoal
