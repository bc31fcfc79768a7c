package migrate

import (
	"slices"
	"strings"
)

// rule says how a command of a stream is applied. One that has no rule is applied by
// copying all the keys that Redis says it has.
type rule struct {
	first, count int // of the arguments that are the keys it writes
	flags        ruleFlags
}

type ruleFlags uint8

const (
	// copied is for a command that is never sent on. The endpoint does not know it, or
	// could not tell if a key that it reads had expired there and not in Redis.
	copied ruleFlags = 1 << iota
	// changes is for a command that answers 0 or less if it changes nothing. A primary
	// sends only what has changed something, so the cluster's key must differ.
	changes
	// writesBytes is for a command that makes a plain value, even in a cache of bitmaps.
	writesBytes
)

func ruleOf(name string) (rule, bool) {
	switch name {
	case "SET", "SETEX", "PSETEX", "GETSET", "APPEND", "SETRANGE", "INCR", "INCRBY", "DECR", "DECRBY":
		return rule{1, 1, writesBytes}, true
	case "SETNX":
		return rule{1, 1, writesBytes | changes}, true
	case "DEL", "SETBIT", "BITFIELD", "PFADD", "HSET", "HMSET", "HINCRBY", "LPUSH", "RPUSH", "LPOP", "RPOP", "LSET", "LTRIM",
		"SADD", "ZADD", "ZINCRBY", "ZPOPMIN", "ZPOPMAX", "GEOADD", "XADD", "XTRIM", "XSETID", "XCLAIM":
		return rule{1, 1, 0}, true
	case "EXPIRE", "PEXPIRE", "EXPIREAT", "PEXPIREAT", "PERSIST", "HSETNX", "HDEL", "LPUSHX", "RPUSHX", "LINSERT", "LREM",
		"SREM", "ZREM", "ZREMRANGEBYRANK", "ZREMRANGEBYSCORE", "ZREMRANGEBYLEX", "XDEL", "XACK":
		return rule{1, 1, changes}, true
	case "XGROUP":
		return rule{2, 1, 0}, true
	case "RENAME", "RPOPLPUSH", "LMOVE":
		return rule{1, 2, 0}, true
	case "RENAMENX", "SMOVE", "COPY":
		return rule{1, 2, changes}, true
	case "SUNIONSTORE", "SINTERSTORE", "SDIFFSTORE", "ZUNIONSTORE", "ZINTERSTORE", "ZDIFFSTORE", "ZRANGESTORE", "GEOSEARCHSTORE",
		"PFMERGE", "RESTORE", "HSETEX", "HPEXPIREAT", "HPERSIST", "XDELEX", "XACKDEL":
		return rule{1, 1, copied}, true
	case "BITOP":
		return rule{2, 1, copied}, true
	}
	return rule{}, false
}

func is(arg, keyword string) bool { return strings.EqualFold(arg, keyword) }

// forClient returns a command as a client must put it.
func forClient(args []string) []string {
	switch args[0] {
	case "EXPIRE", "PEXPIRE", "EXPIREAT", "PEXPIREAT":
		// A replica keeps a key until its primary says that it has expired, but the
		// cluster goes by the clock. So a key whose life was extended in time may have
		// gone here, and have been created again in part. Either way it has no TTL now.
		return append(args[:min(len(args), 3)], "XX")
	case "XADD", "XTRIM":
		return withoutTrimOptions(args)
	}
	return args
}

// withoutTrimOptions drops LIMIT, which only a primary may add to an exact trim, and
// Redis 8's KEEPREF, which is the default.
func withoutTrimOptions(args []string) []string {
	for i := 2; i < len(args); {
		switch arg := args[i]; {
		case is(arg, "KEEPREF"):
			args = slices.Delete(args, i, i+1)
		case is(arg, "LIMIT") && i+1 < len(args):
			args = slices.Delete(args, i, i+2)
		case is(arg, "MAXLEN"), is(arg, "MINID"):
			if i += 2; i < len(args) && (args[i-1] == "=" || args[i-1] == "~") {
				i++
			}
		case is(arg, "NOMKSTREAM"):
			i++
		default:
			return args
		}
	}
	return args
}
