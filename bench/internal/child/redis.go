package child

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// Redis is a redis-server, or a server that stands in for one, on a loopback port.
type Redis struct {
	Addr string
	Admin

	program string
	kill    context.CancelFunc
	exited  chan struct{}
}

// StartRedis starts a server that keeps its files in dir, and returns once it
// has loaded them. args are further settings.
func StartRedis(ctx context.Context, dir string, args ...string) (*Redis, error) {
	return StartServer(ctx, "redis-server", dir, args...)
}

// StartServer is StartRedis for any program that takes Redis's settings.
func StartServer(ctx context.Context, program, dir string, args ...string) (*Redis, error) {
	addr, err := freeAddr()
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	log := filepath.Join(dir, "log")
	ctx, kill := context.WithCancel(ctx)
	cmd := Command(ctx, program, append([]string{
		"--bind", addr.IP.String(), "--port", strconv.Itoa(addr.Port), "--dir", dir, "--logfile", log,
		"--save", "", "--rdbcompression", "no", "--repl-diskless-sync-delay", "0",
		// A replica that falls behind large values must not be dropped.
		"--client-output-buffer-limit", "replica 0 0 0",
	}, args...)...)
	if err := cmd.Start(); err != nil {
		kill()
		return nil, fmt.Errorf("%w: this row needs Redis 7 or later on the PATH", err)
	}
	r := &Redis{Addr: addr.String(), Admin: NewAdmin(addr.String()), program: program, kill: kill, exited: make(chan struct{})}
	go func() {
		_ = cmd.Wait() // it is always killed
		close(r.exited)
	}()
	if err := Await(ctx, program, func() (bool, error) { return r.serving(ctx, cmd.Process.Pid) }); err != nil {
		r.Stop()
		text, _ := os.ReadFile(log) // it may not have got that far
		return nil, fmt.Errorf("%w\n%s", err, text)
	}
	return r, nil
}

func freeAddr() (*net.TCPAddr, error) {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	return l.Addr().(*net.TCPAddr), l.Close()
}

func (r *Redis) serving(ctx context.Context, pid int) (bool, error) {
	select {
	case <-r.exited:
		return false, errors.New("it exited")
	default:
	}
	// The client would log a refused connection and back off.
	conn, err := net.DialTimeout("tcp", r.Addr, time.Second)
	if err != nil {
		return false, nil
	}
	_ = conn.Close()
	info, err := r.Info(ctx)
	if err == nil && info["process_id"] != strconv.Itoa(pid) {
		err = fmt.Errorf("another server took %s: run the row again", r.Addr)
	}
	return info["loading"] == "0", err
}

// StartReplica starts a replica of r, and returns once writes stream to it.
func (r *Redis) StartReplica(ctx context.Context, dir string) (*Redis, error) {
	host, port, _ := strings.Cut(r.Addr, ":")
	replica, err := StartServer(ctx, r.program, dir, "--replicaof", host, port)
	if err != nil {
		return nil, err
	}
	if err := r.AwaitReplica(ctx); err != nil {
		replica.Stop()
		return nil, err
	}
	return replica, nil
}

// Stop kills the server and waits for it.
func (r *Redis) Stop() {
	_ = r.Close()
	r.kill()
	<-r.exited
}

// Admin is a connection to Redis for everything but the measured calls.
type Admin struct {
	client *redis.Client
}

// NewAdmin connects when it is first used.
func NewAdmin(addr string) Admin {
	return Admin{redis.NewClient(&redis.Options{
		Addr: addr, Protocol: 2, DisableIdentity: true, PoolSize: 1, ReadTimeout: time.Minute,
	})}
}

// Close closes the connection.
func (a Admin) Close() error { return a.client.Close() }

// Info returns the fields of INFO.
func (a Admin) Info(ctx context.Context) (map[string]string, error) {
	text, err := a.client.Info(ctx, "default", "commandstats").Result()
	fields := make(map[string]string)
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			fields[name] = value
		}
	}
	return fields, err
}

// Usage returns the processor time that the server and its forks have used, and
// the number of GETs that it has answered.
func (a Admin) Usage(ctx context.Context) (cpu time.Duration, gets uint64, err error) {
	info, err := a.Info(ctx)
	if err != nil {
		return 0, 0, err
	}
	for _, name := range []string{"sys", "user", "sys_children", "user_children"} {
		d, err := time.ParseDuration(info["used_cpu_"+name] + "s")
		if err != nil {
			return 0, 0, fmt.Errorf("used_cpu_%s in INFO: %w", name, err)
		}
		cpu += d
	}
	if stat, ok := info["cmdstat_get"]; ok {
		_, err = fmt.Sscanf(stat, "calls=%d", &gets)
	}
	return cpu, gets, err
}

// AwaitReplica returns once a replica has applied every write so far.
func (a Admin) AwaitReplica(ctx context.Context) error {
	return Await(ctx, "Redis's replica", func() (bool, error) {
		// WAIT covers only the writes of its own connection.
		if err := a.client.Set(ctx, "barrier", "", 0).Err(); err != nil {
			return false, err
		}
		n, err := a.client.Wait(ctx, 1, 50*time.Millisecond).Result()
		return n == 1, err
	})
}

// Rewrite replaces the append-only file with a snapshot, and waits for that.
func (a Admin) Rewrite(ctx context.Context) error {
	if err := a.client.BgRewriteAOF(ctx).Err(); err != nil {
		return err
	}
	return Await(ctx, "Redis's snapshot", func() (bool, error) {
		info, err := a.Info(ctx)
		if err == nil && info["aof_last_bgrewrite_status"] != "ok" {
			err = errors.New("it failed: check the space in -dir")
		}
		return info["aof_rewrite_in_progress"] == "0" && info["aof_rewrite_scheduled"] == "0", err
	})
}
