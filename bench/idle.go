package main

import (
	"context"
	"errors"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/shoalcache/shoal/bench/internal/report"
)

// idle measures what clusters that hold data use while nobody calls them.
func idle(ctx context.Context, t trial) (*report.Section, error) {
	section := &report.Section{
		Method: "Each cluster holds 100,000 entries and gets no calls. Figures are for one node. " +
			"Links leave out gossip. Loopback is all of the machine's traffic on that interface, headers included, and so needs a quiet machine.",
		Columns: []string{"Cluster", "CPU, % of a core", "Links, bytes/s", "Loopback, bytes/s", "Loopback, packets/s"},
		Bars:    &report.Bars{Title: "CPU of an idle node, as a share of one core", Unit: "%"},
	}
	for _, c := range clusterSizes() {
		if err := watchIdle(ctx, t, c, section); err != nil {
			return nil, err
		}
	}
	return section, nil
}

// watchIdle adds one cluster's line and bar to section.
func watchIdle(ctx context.Context, t trial, c contender, section *report.Section) error {
	f, err := t.launch(ctx, c)
	if err != nil {
		return err
	}
	defer f.close()
	if err := pause(ctx, t.warmup/2); err != nil {
		return err
	}
	return f.profile(1, func() error {
		before, err := f.count(ctx)
		if err != nil {
			return err
		}
		start := time.Now()
		bytesBefore, packetsBefore, _ := loopback()
		if err := pause(ctx, t.duration*time.Duration(t.rounds)); err != nil {
			return err
		}
		bytes, packets, loopbackErr := loopback()
		after, err := f.count(ctx)
		if err != nil {
			return err
		}
		used, nodeSeconds := after.Minus(before), time.Since(start).Seconds()*float64(c.Processes)
		cpu := 100 * used.CPU.Seconds() / nodeSeconds
		line := []string{c.name, report.Number(cpu), report.Number(float64(used.SentBytes) / nodeSeconds), "–", "–"}
		if loopbackErr == nil {
			line[3], line[4] = report.Number((bytes-bytesBefore)/nodeSeconds), report.Number((packets-packetsBefore)/nodeSeconds)
		}
		section.Lines = append(section.Lines, line)
		section.Bars.Bars = append(section.Bars.Bars, report.Bar{Label: c.name, Value: cpu, Ours: true})
		return nil
	})
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// loopback returns the totals of the loopback interface. It works only on Linux.
func loopback() (bytes, packets float64, err error) {
	total := func(name string) float64 {
		text, readErr := os.ReadFile("/sys/class/net/lo/statistics/" + name)
		n, parseErr := strconv.ParseFloat(strings.TrimSpace(string(text)), 64)
		err = errors.Join(err, readErr, parseErr)
		return n
	}
	bytes, packets = total("tx_bytes"), total("tx_packets")
	return bytes, packets, err
}
