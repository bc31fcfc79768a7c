package shoal

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/shoalcache/shoal/gossip"
	"github.com/shoalcache/shoal/internal/disk"
	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/membership"
	"github.com/shoalcache/shoal/internal/port"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/slot"
)

// Config describes a node. The zero value is a lone node that opens no socket.
// White space around a name, an address or a secret is ignored.
type Config struct {
	// Name is how the node is shown. The default is the host's name with a random
	// suffix. A node that restarts under the same name is a new member.
	Name string
	// Cluster keeps clusters apart: nodes with different names for it never mix.
	// The default is "shoal".
	Cluster string
	// Addr is the host:port to listen on, for TCP and UDP. Port 0 picks a free
	// one. With no Addr the node works alone.
	Addr string
	// Advertise is the host, or host:port, at which peers reach this node. The
	// default is worked out from Addr. A name is looked up again for as long as
	// it leads to no address of this host.
	Advertise string
	// Seeds lists peers as host:port, or as host if they use this node's port.
	// Names are resolved for as long as the node runs, and every record is tried.
	// The list may include the node itself.
	Seeds []string
	// Discovery is another source of peers, used besides Seeds.
	Discovery gossip.Discovery
	// Secrets authenticate and encrypt all traffic. The first is used and all are
	// accepted, so that they can be rotated. Use at least 32 random bytes for each;
	// one under 24 draws a warning.
	Secrets []string
	// Insecure allows listening beyond loopback with no secret. Anyone who can
	// reach the port can then read and change the cache.
	Insecure bool
	// Zone names the node's failure domain. A slot's copies go to different
	// zones, and else to different hosts.
	Zone string

	// Copies is how many nodes hold each slot, the owner included. The default is
	// 2 and the most is 16. Where nodes differ, the oldest one's setting counts.
	Copies int
	// Quorum is how many members, itself included, a node must reach in order to
	// serve. With the default, 0, both sides of a partition serve. Prefer
	// [Majority] to a number, which a cluster can outgrow.
	Quorum int
	// MinReplicas makes an owner refuse writes while fewer of its replicas are
	// within MaxLag.
	MinReplicas int
	// MaxLag is how far behind a replica may be and still count towards
	// MinReplicas. The default is 10 s.
	MaxLag time.Duration
	// FailAfter is the silence after which a member counts as failed. The default
	// is 2 s. Where two nodes differ, the shorter setting holds between them.
	FailAfter time.Duration
	// Timeout bounds a cache call whose context has no deadline. The default is 5 s.
	// A load is bounded by [CacheConfig.LoadTimeout] instead.
	Timeout time.Duration
	// Shards is the number of executors, which run functions and expiry. The
	// default is GOMAXPROCS.
	Shards int

	// Dir is where the node keeps a snapshot and a log, so that it comes back warm
	// after the whole cluster restarts. By default nothing is kept on disk.
	Dir string
	// Fsync says when the log is synced. The default is FsyncEverySecond.
	Fsync Fsync
	// Logger gets news of members and failures; a healthy node is nearly silent.
	// The default is slog.Default().
	Logger *slog.Logger
}

// Format prints cfg as fmt would, but with its secrets hidden.
func (cfg Config) Format(f fmt.State, verb rune) {
	text := fmt.Sprintf(fmt.FormatString(f, verb), cfg.redacted())
	_, _ = f.Write([]byte(strings.Replace(text, "shoal.redactedConfig", "shoal.Config", 1)))
}

// LogValue hides cfg's secrets from every handler of [log/slog].
func (cfg Config) LogValue() slog.Value { return slog.AnyValue(cfg.redacted()) }

// redactedConfig has none of Config's methods.
type redactedConfig Config

func (cfg Config) redacted() redactedConfig {
	cfg.Secrets = slices.Clone(cfg.Secrets)
	for i := range cfg.Secrets {
		cfg.Secrets[i] = "[hidden]"
	}
	return redactedConfig(cfg)
}

const (
	maxCopies    = 16
	maxLabel     = 128
	minSecret    = 24 // lets crypto/rand.Text pass
	minFailAfter = 10 * time.Millisecond
	maxFailAfter = 24 * time.Hour
)

// check returns cfg with its defaults, or everything that is wrong with it.
func (cfg Config) check() (engine.Config, error) {
	c := engine.Config{
		Name: cmp.Or(strings.TrimSpace(cfg.Name), defaultName()), Cluster: cmp.Or(strings.TrimSpace(cfg.Cluster), "shoal"),
		Zone: strings.TrimSpace(cfg.Zone),
		Addr: strings.TrimSpace(cfg.Addr), Advertise: strings.TrimSpace(cfg.Advertise),
		Discovery: cfg.Discovery, Secrets: slices.Clone(cfg.Secrets), Insecure: cfg.Insecure,
		Copies: cmp.Or(cfg.Copies, 2), Quorum: cfg.Quorum, MinReplicas: cfg.MinReplicas,
		MaxLag: cmp.Or(cfg.MaxLag, 10*time.Second), FailAfter: cmp.Or(cfg.FailAfter, 2*time.Second), Timeout: cmp.Or(cfg.Timeout, 5*time.Second),
		Dir: cfg.Dir, Logger: cmp.Or(cfg.Logger, slog.Default()),
	}
	p := problems{of: "Config"}
	p.require(len(c.Name) <= proto.MaxName, "Name", "has %d bytes; keep it within %d", len(c.Name), proto.MaxName)
	p.require(len(c.Cluster) <= maxLabel, "Cluster", "has %d bytes; keep it within %d", len(c.Cluster), maxLabel)
	p.require(len(c.Zone) <= maxLabel, "Zone", "has %d bytes; keep it within %d", len(c.Zone), maxLabel)
	p.require(c.Copies > 0 && c.Copies <= maxCopies, "Copies", "is %d; use 1 to %d, or 0 for the default", c.Copies, maxCopies)
	p.require(c.Quorum >= Majority, "Quorum", "is %d; use shoal.Majority, or 0 to serve always", c.Quorum)
	if c.Quorum == Majority {
		c.Quorum = 0 // a node with no Addr is its own majority
		if c.Addr != "" {
			c.Quorum = engine.Majority
		}
	}
	p.require(c.MinReplicas >= 0 && c.MinReplicas < max(c.Copies, 1), "MinReplicas", "is %d; use 0 to one less than Copies, which is %d", c.MinReplicas, c.Copies)
	p.duration("MaxLag", c.MaxLag)
	p.duration("Timeout", c.Timeout)
	p.require(c.FailAfter >= minFailAfter && c.FailAfter <= maxFailAfter, "FailAfter", "is %v; use %v to %v, or 0 for the default", c.FailAfter, minFailAfter, maxFailAfter)
	p.require(c.Dir == strings.TrimSpace(c.Dir), "Dir", "%q has white space around it; check the variable or file that it came from", c.Dir)
	p.require(cfg.Shards >= 0 && cfg.Shards <= slot.Ranges, "Shards", "is %d; use 1 to %d, or 0 for the default", cfg.Shards, slot.Ranges)
	if syncs := [...]disk.Sync{disk.SyncEverySecond, disk.SyncAlways, disk.SyncNever}; int(cfg.Fsync) < len(syncs) {
		c.Sync = syncs[cfg.Fsync]
	} else {
		p.require(false, "Fsync", "is %d; use FsyncEverySecond, FsyncAlways or FsyncNever", cfg.Fsync)
	}
	c.Seeds = checkNetwork(&p, c, cfg)
	return c, p.err()
}

func checkNetwork(p *problems, c engine.Config, cfg Config) (seeds []string) {
	seeds, err := membership.ParseSeeds(cfg.Seeds)
	p.add(err)
	if c.Addr == "" {
		const lone = "needs peers, and a node with no Addr has none; set Config.Addr, as in \":7946\""
		p.require(len(seeds) == 0, "Seeds", lone)
		p.require(c.Discovery == nil, "Discovery", lone)
		p.require(c.Advertise == "", "Advertise", lone)
		p.require(c.Quorum <= 1, "Quorum", lone)
		p.require(c.MinReplicas <= 0, "MinReplicas", lone)
		return seeds
	}
	for i, secret := range c.Secrets {
		p.require(strings.TrimSpace(secret) != "", "Secrets", "has an empty secret at index %d; check the variable or file that it came from", i)
	}
	if c.Advertise != "" {
		p.add(port.CheckAdvertise(c.Advertise))
	}
	loopback, err := port.IsLoopback(c.Addr)
	p.add(err)
	p.require(err != nil || loopback || len(c.Secrets) > 0 || cfg.Insecure, "Addr",
		"%q can be reached from other hosts; set Config.Secrets, or Config.Insecure if the network is trusted", c.Addr)
	return seeds
}

// warnOfShortSecret warns once, however many secrets are short.
func warnOfShortSecret(c engine.Config) {
	i := slices.IndexFunc(c.Secrets, func(secret string) bool { return len(strings.TrimSpace(secret)) < minSecret })
	if i >= 0 && c.Addr != "" {
		c.Logger.Warn("shoal: a short secret can be guessed from recorded traffic; give each of Config.Secrets at least 32 random bytes, as from `openssl rand -base64 32`",
			"index", i)
	}
}

func defaultName() string {
	host, err := os.Hostname()
	if err != nil || host == "" {
		host = "node"
	}
	return fmt.Sprintf("%.200s-%08x", host, rand.Uint32())
}

// problems collects what is wrong with the fields of one struct.
type problems struct {
	of   string
	errs []error
}

func (p *problems) add(err error) { p.errs = append(p.errs, err) }

func (p *problems) require(ok bool, field, format string, args ...any) {
	if !ok {
		p.add(fmt.Errorf("shoal: %s.%s %s", p.of, field, fmt.Sprintf(format, args...)))
	}
}

// duration refuses a negative d, and one so short that its unit must be missing.
func (p *problems) duration(field string, d time.Duration) {
	p.require(d >= 0, field, "is %v; use a positive duration, or 0 for the default", d)
	p.require(d <= 0 || d >= time.Millisecond, field, "is only %v; use 1ms or more, and give a number its unit, as in %d * time.Second", d, int64(d))
}

func (p *problems) err() error { return errors.Join(p.errs...) }
