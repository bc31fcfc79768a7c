package endpoint

import (
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/redis/command"
)

// Omission is some commands of Redis 7.0 that shoal lacks for one reason.
type Omission struct {
	Commands []string // a subcommand is like "cluster|meet"
	Reason   string
}

// Omissions returns them all.
func Omissions() []Omission {
	omit := func(names, reason string) Omission { return Omission{strings.Fields(names), reason} }
	return []Omission{
		omit("cluster|addslots cluster|addslotsrange cluster|bumpepoch cluster|delslots cluster|delslotsrange cluster|failover cluster|flushslots "+
			"cluster|forget cluster|meet cluster|replicate cluster|reset cluster|saveconfig cluster|set-config-epoch cluster|setslot "+
			"cluster|count-failure-reports cluster|links migrate restore-asking failover",
			"the cluster forms, balances and heals by itself"),
		omit("replicaof slaveof sync psync replconf", "it replicates in its own way; use shoal import --follow to copy from Redis"),
		omit("acl|deluser acl|dryrun acl|genpass acl|getuser acl|list acl|load acl|log acl|save acl|setuser",
			"there are no users, only a password and a read-only password"),
		omit("module", "it loads no modules"),
		omit("shutdown", "the node belongs to its process; send that SIGTERM"),
		omit("config|rewrite", "there is no file of settings for it to write"),
		omit("move", "Redis Cluster lacks it too"),
		omit("swapdb", "a database is a cache that Go code knows by its name"),
		omit("debug pfdebug pfselftest memory|doctor memory|malloc-stats memory|purge latency",
			"it is about the insides of Redis; see INFO, SLOWLOG and shoal's own metrics"),
	}
}

// unsupported returns the error for a request that is among the omissions.
func unsupported(args []string) command.Error {
	const longest = 32
	names := []string{strings.ToLower(args[0][:min(len(args[0]), longest)])}
	if len(args) > 1 {
		names = append(names, names[0]+"|"+strings.ToLower(args[1][:min(len(args[1]), longest)]))
	}
	for _, o := range Omissions() {
		for _, name := range names {
			if slices.Contains(o.Commands, name) {
				return command.Errorf("ERR '%s' is not supported by shoal: %s", name, o.Reason)
			}
		}
	}
	return ""
}
