package main

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strings"

	"github.com/shoalcache/shoal/bench/internal/child"
)

// describeSetting names the hardware, versions and flags, as far as they can be told.
func describeSetting(ctx context.Context, o options) string {
	parts := []string{fmt.Sprintf("%d cores", runtime.NumCPU())}
	cpus, _ := os.ReadFile("/proc/cpuinfo")
	if m := regexp.MustCompile(`model name\s*: (.+)`).FindSubmatch(cpus); m != nil {
		parts[0] += " of " + string(m[1])
	}
	parts = append(parts, runtime.GOOS+"/"+runtime.GOARCH, runtime.Version())
	for _, server := range [][2]string{{"Redis", "redis-server"}, {"Valkey", o.valkey}} {
		version, _ := child.Command(ctx, server[1], "--version").Output()
		if m := regexp.MustCompile(`v=(\S+)`).FindSubmatch(version); m != nil {
			parts = append(parts, server[0]+" "+string(m[1]))
		}
	}
	text := fmt.Sprintf("Measured on %s, with `-rounds %d -duration %v -warmup %v`", strings.Join(parts, ", "), o.rounds, o.duration, o.warmup)
	if o.profiles != "" {
		text += ", while profiling"
	}
	return text + "."
}
