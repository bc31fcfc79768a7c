package endpoint

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/shoalcache/shoal"
)

// maxArgs is the most arguments that a request may have.
const maxArgs = 1 << 20

// Config has the fields of shoalredis.Config, which describes them.
type Config struct {
	Password         string
	ReadOnlyPassword string
	Insecure         bool
	TLS              *tls.Config
	Cache            shoal.CacheConfig
	Redirect         bool
	Advertise        string
	KeyspaceEvents   string
	MaxClients       int
	MaxRequestBytes  int
	MaxBufferBytes   int64
	ScriptTimeout    time.Duration
	ScriptMemory     int64
}

func (cfg *Config) needsLogin() bool { return cfg.Password != "" || cfg.ReadOnlyPassword != "" }

// check fills in the defaults, or returns everything that is wrong.
func (cfg *Config) check() error {
	var problems []error
	require := func(ok bool, format string, args ...any) {
		if !ok {
			problems = append(problems, fmt.Errorf("shoalredis: Config."+format, args...))
		}
	}
	cfg.MaxClients = cmp.Or(cfg.MaxClients, 10_000)
	cfg.MaxRequestBytes = cmp.Or(cfg.MaxRequestBytes, int(min(64<<20, max(cmp.Or(cfg.MaxBufferBytes, 1<<30)/4, 1<<10))))
	cfg.MaxBufferBytes = cmp.Or(cfg.MaxBufferBytes, max(256<<20, 4*int64(cfg.MaxRequestBytes)))
	cfg.ScriptTimeout, cfg.ScriptMemory = cmp.Or(cfg.ScriptTimeout, 5*time.Second), cmp.Or(cfg.ScriptMemory, 64<<20)

	require(cfg.Password == "" || cfg.Password != cfg.ReadOnlyPassword, "ReadOnlyPassword is the same as Password; choose another")
	require(max(len(cfg.Password), len(cfg.ReadOnlyPassword)) <= 16<<10, "Password and ReadOnlyPassword may have 16 KiB at most; choose shorter ones")
	require(cfg.TLS == nil || len(cfg.TLS.Certificates) > 0 || cfg.TLS.GetCertificate != nil || cfg.TLS.GetConfigForClient != nil,
		"TLS has no certificate; set its Certificates or GetCertificate")
	require(cfg.MaxClients > 0, "MaxClients is %d; use a positive number, or 0 for the default of 10,000", cfg.MaxClients)
	require(cfg.MaxRequestBytes >= 1<<10 && cfg.MaxRequestBytes <= 512<<20,
		"MaxRequestBytes is %d; use 1 KiB to 512 MiB, or 0 for the default of 64 MiB", cfg.MaxRequestBytes)
	require(cfg.MaxBufferBytes >= max(1<<20, 2*int64(cfg.MaxRequestBytes)),
		"MaxBufferBytes is %d; use at least 1 MiB and twice MaxRequestBytes, or 0 for the default of 256 MiB", cfg.MaxBufferBytes)
	require(cfg.ScriptTimeout >= time.Millisecond, "ScriptTimeout is %v; use 1ms or more, or 0 for the default of 5s", cfg.ScriptTimeout)
	require(cfg.ScriptMemory > 0, "ScriptMemory is %d; use a positive number of bytes, or 0 for the default of 64 MiB", cfg.ScriptMemory)
	_, ok := parseClasses(cfg.KeyspaceEvents)
	require(ok, `KeyspaceEvents is %q; use the letters of Redis's notify-keyspace-events, as in "KEA"`, cfg.KeyspaceEvents)
	if cfg.Advertise != "" {
		_, ok := parseAddress(cfg.Advertise)
		require(ok, `Advertise is %q; use the host and port at which clients reach this endpoint, as in "10.0.0.5:6379"`, cfg.Advertise)
	}
	return errors.Join(problems...)
}

// admit refuses a listener that would open the data to the network.
func (cfg *Config) admit(addr net.Addr) error {
	host, _, err := net.SplitHostPort(addrText(addr))
	local := err != nil || addr.Network() == "unix" || address{host: host}.ip().IsLoopback()
	if local || cfg.needsLogin() || cfg.Insecure {
		return nil
	}
	return fmt.Errorf("shoalredis: %s is not a loopback address, so anyone who can reach it could read and write the data; "+
		"set Config.Password, or Config.Insecure if the network is trusted", addr)
}

// address is where an endpoint listens.
type address struct {
	host string
	port int
}

func parseAddress(text string) (a address, ok bool) {
	host, port, err := net.SplitHostPort(text)
	n, portErr := strconv.ParseUint(port, 10, 16)
	return address{host, int(n)}, err == nil && portErr == nil && n != 0 && host != "" && len(host) < 256 && !strings.ContainsAny(host, " \t\r\n,")
}

// ip is not valid if the host is a name.
func (a address) ip() netip.Addr {
	ip, _ := netip.ParseAddr(a.host)
	return ip.Unmap()
}

// String has no brackets around an IPv6 address, like Redis.
func (a address) String() string { return a.host + ":" + strconv.Itoa(a.port) }
