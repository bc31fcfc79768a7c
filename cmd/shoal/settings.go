package main

import (
	"cmp"
	"errors"
	"flag"
	"io"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/setting"
)

// nodeConfig is shoal.Config under a name that leaves Config free for a setting.
type nodeConfig = shoal.Config

// settings is all that serve can be told. Each field is a flag, a variable and a key of the file.
type settings struct {
	nodeConfig
	Config string

	MaxBytes   int64
	MaxEntries int
	Policy     evict.Policy
	Caches     []string

	Redis, RedisAdvertise        string
	Password, ReadOnlyPassword   string
	TLSCert, TLSKey, TLSClientCA string
	Redirect                     bool
	KeyspaceEvents               string
	MaxClients, MaxRequestBytes  int
	MaxBufferBytes               int64
	ScriptTimeout                time.Duration
	ScriptMaxBytes               int64

	Region, RegionAddr                       string
	RegionPeers, RegionSecrets, RegionCaches []string

	HTTP            string
	LogLevel        slog.Level
	ShutdownTimeout time.Duration
}

func descriptions() map[string]string {
	return map[string]string{
		"config":           "a YAML `file` of settings, whose keys are named as these flags are",
		"name":             "the `name` under which this node is shown (default the host's, with a random suffix)",
		"cluster":          "the cluster's `name`; nodes with different ones never mix (default shoal)",
		"addr":             "the `host:port` on which peers are served, over TCP and UDP; with none the node works alone",
		"advertise":        "the `host` or host:port at which peers reach this node, if --addr does not tell",
		"seeds":            "a `list` of peers as host:port, with commas; every record of a DNS name is tried",
		"secrets":          "a `list` of secrets for the traffic between nodes; the first is used and all are accepted",
		"insecure":         "allow listening beyond loopback with no secret or no password",
		"zone":             "this node's failure `domain`; a slot's copies go to different ones",
		"copies":           "the `number` of nodes that hold each slot (default 2)",
		"quorum":           "the `number` of members that a node must reach to serve, or majority (default none)",
		"min-replicas":     "refuse writes while fewer than this `number` of replicas are within --max-lag",
		"max-lag":          "the `duration` that a replica may be behind, for --min-replicas (default 10s)",
		"fail-after":       "the `duration` of silence after which a member has failed (default 2s)",
		"timeout":          "the longest `duration` of a call to another member (default 5s)",
		"shards":           "the `number` of executors (default one for each core)",
		"dir":              "a `directory` in which the data outlasts a restart of the whole cluster",
		"fsync":            "`when` that is synced: everysec, always or no (default everysec)",
		"max-bytes":        "this node's budget for database 0: a `size` such as 512MB or 1GiB (default 64MiB)",
		"max-entries":      "the greatest `number` of its entries on this node (default no limit)",
		"policy":           "the eviction `policy`: adaptive, noeviction, allkeys-lru and so on (default adaptive)",
		"caches":           "a `list` of further caches, each as name or name:budget, as in users:256MiB,pages",
		"redis":            "the `host:port` of the Redis endpoint to open",
		"redis-advertise":  "the `host:port` that cluster clients are told to use for it",
		"password":         "the `password` of the endpoint and the dashboard; SHOAL_PASSWORD keeps it from other users",
		"tls-cert":         "a PEM `file` with the certificate of the endpoint",
		"tls-key":          "a PEM `file` with that certificate's key",
		"tls-client-ca":    "a PEM `file` of the authorities from which every client must have a certificate",
		"redirect":         "be a strict Redis Cluster, which answers MOVED for other nodes' keys",
		"keyspace-events":  "the `letters` of Redis's notify-keyspace-events, as in KEA",
		"max-clients":      "the greatest `number` of connections (default 10000)",
		"max-buffer-bytes": "the `size` of all clients' buffers together (default 256MiB)",
		"script-timeout":   "the longest `duration` of a script (default 5s)",
		"script-max-bytes": "the `size` of a script's memory (default 64MiB)",
		"region":           "the `name` of this node's region, if there are others",
		"region-addr":      "the `host:port` on which the other regions are served",
		"region-peers":     "a `list` of their addresses, each as region@host:port, as in us@a:7947,us@b:7947",
		"region-secrets":   "a `list` of secrets for the traffic between regions",
		"region-caches":    "a `list` of the caches that they share, as in redis:mirror,pages:invalidate",
		"http":             "a `host:port` for the dashboard, /metrics and /ready (default none)",
		"log-level":        "the lowest `level` that is logged: debug, info, warn or error (default info)",
		"shutdown-timeout": "the longest `duration` of the hand-over after SIGTERM",

		"max-request-bytes":  "the `size` of the largest request (default 64MiB)",
		"read-only-password": "a second `password`, for clients that may not write",
	}
}

// newSettings returns the defaults, and gives the console a flag for each.
func (c *console) newSettings() (s *settings, table *setting.Table, check *bool, _ error) {
	s, table = &settings{Redis: defaultEndpoint, ShutdownTimeout: 25 * time.Second}, &setting.Table{Elsewhere: fromRedis}
	c.flags = flag.NewFlagSet(c.command.name, flag.ContinueOnError)
	if err := cmp.Or(table.Add(s), table.Flags(c.flags, "")); err != nil {
		return nil, nil, nil, err
	}
	described := descriptions()
	c.flags.VisitAll(func(f *flag.Flag) { f.Usage = cmp.Or(described[f.Name], f.Usage) })
	return s, table, c.flags.Bool("check", false, "check the settings, print those that are set, and start nothing"), nil
}

// fromRedis explains the names of redis.conf that people try.
func fromRedis(name string) string {
	ours := map[string]string{
		"port": "redis", "bind": "redis", "maxmemory": "max-bytes", "maxmemorypolicy": "policy",
		"requirepass": "password", "appendonly": "dir", "appendfsync": "fsync", "notifykeyspaceevents": "keyspace-events",
	}[folded(name)]
	if ours == "" {
		return ""
	}
	return "is not a setting; use " + ours + " in its place"
}

func folded(name string) string {
	return strings.ToLower(strings.NewReplacer("-", "", "_", "", ".", "").Replace(name))
}

// readSettings takes the file, then the variables, then the flags.
func (c *console) readSettings(about string) (_ *settings, check bool, _ error) {
	first, _, _, err := c.newSettings()
	if err == nil {
		_, err = c.parse(about, 0, 0)
	}
	if err != nil {
		return nil, false, err
	}
	path := cmp.Or(first.Config, c.getenv("SHOAL_CONFIG"))
	s, table, checkOnly, _ := c.newSettings() // it has just worked
	if path != "" {
		err = c.readFile(path, table)
		if err == nil && s.Config != "" {
			err = errors.New("config names another file; put all the settings in one")
		}
		if err != nil {
			err = errors.New(path + ": " + strings.ReplaceAll(strings.ReplaceAll(err.Error(), "settings: ", ""), "\n", "\n"+path+": "))
		}
	}
	if err = errors.Join(err, table.FromEnv(c.environ, "SHOAL", nil)); err != nil {
		return nil, false, exitError{err, exitUsage}
	}
	_, err = c.parse(about, 0, 0)
	return s, *checkOnly, err
}

func (c *console) readFile(path string, table *setting.Table) error {
	const maxFile = 1 << 20
	f, err := os.Open(path)
	if err != nil {
		return errors.Unwrap(err)
	}
	defer f.Close() //nolint:errcheck // it was only read
	data, err := io.ReadAll(io.LimitReader(f, maxFile+1))
	if err != nil {
		return errors.Unwrap(err)
	} else if len(data) > maxFile {
		return errors.New("it is over 1 MiB, so it is no file of settings")
	}
	values, err := parseYAML(data)
	if err != nil {
		return err
	}
	if len(values) == 0 {
		c.eprintf("warning: %s has no settings in it\n", path)
	}
	return table.FromMap(values)
}

// asFlags makes an error that names the fields of Go's structs name the settings.
func (c *console) asFlags(err error) error {
	flags := map[string]string{"scriptmemory": "script-max-bytes"}
	c.flags.VisitAll(func(f *flag.Flag) { flags[folded(f.Name)] = f.Name })
	text := strings.NewReplacer(
		"region.Config.Name", "--region", "region.Config.Addr", "--region-addr", "region.Config.Peers", "--region-peers",
		"region.Config.Secrets", "--region-secrets", "region.Config.Caches", "--region-caches",
		"set Secrets, or shoal.Config.Insecure", "set --region-secrets, or --insecure", "region.Invalidate or region.Mirror", ":invalidate or :mirror",
		"shoalredis: Config.Advertise", "--redis-advertise", "shoalredis: ", "").Replace(err.Error())
	return errors.New(regexp.MustCompile(`\b((Cache)?Config\.\w+|Secrets|Insecure|Max[A-Z]\w+|Copies|Seeds|Addr)\b`).ReplaceAllStringFunc(text, func(field string) string {
		if name, ok := flags[folded(field[strings.Index(field, ".")+1:])]; ok {
			return "--" + name
		}
		return field
	}))
}

// printSettings prints those that have a value, as a file would have them.
func (c *console) printSettings(s *settings) {
	secrets := map[string]bool{"secrets": len(s.Secrets) > 0, "region-secrets": len(s.RegionSecrets) > 0, "password": s.Password != "", "read-only-password": s.ReadOnlyPassword != ""}
	c.flags.VisitAll(func(f *flag.Flag) {
		value := f.Value.String()
		if f.Name == "quorum" && s.Quorum == shoal.Majority {
			value = "majority"
		}
		if secrets[f.Name] {
			c.printf("# %s is set\n", f.Name)
		} else if value != "" && f.Name != "check" && f.Name != "config" {
			line, _ := yaml.Marshal(map[string]*yaml.Node{f.Name: {Kind: yaml.ScalarNode, Value: value}}) // text always encodes
			c.printf("%s", line)
		}
	})
}
