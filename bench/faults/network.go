//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
)

var errNoNamespaces = errors.New("needs root, and the commands nsenter, ip and nft")

// network joins workers that each have a network namespace. Its bridge is in one
// more, with no way out. The namespaces have no names and end with their
// processes, so the host's own network is never changed.
type network struct {
	ctx context.Context
	hub *process
}

// isolate gives each of the cluster's members a host of its own.
func (c *cluster) isolate() error {
	hub, err := spawn(c.ctx, Spec{Name: "hub"}, c.ledgerPath(), true)
	if err != nil {
		return fmt.Errorf("%w: %w", errNoNamespaces, err)
	}
	c.all, c.network = append(c.all, hub), &network{ctx: c.ctx, hub: hub}
	err = errors.Join(c.network.ip(hub, "link add hub up type bridge"), c.network.nft(hub, "list tables"))
	if err != nil {
		return fmt.Errorf("%w: %w", errNoNamespaces, err)
	}
	return nil
}

func hostOf(p *process) string { return hostNumber(p.spec.ID) }

func hostNumber(id int) string { return fmt.Sprintf("10.99.%d.%d", id/256, id%256) }

// attach wires p to the bridge, and returns an address for it to listen on.
func (n *network) attach(p *process) (string, error) {
	return hostOf(p) + ":7946", errors.Join(
		n.ip(n.hub, fmt.Sprintf("link add port%[1]d type veth peer name eth0 netns %[2]d\nlink set port%[1]d master hub up", p.spec.ID, p.cmd.Process.Pid)),
		n.ip(p, fmt.Sprintf("link set lo up\naddress add %s/16 dev eth0\nlink set eth0 up", hostOf(p))))
}

// A firewall is the nftables rules for packets from a host, whose address is $peer.
type firewall string

const (
	drop firewall = "ip saddr $peer drop"
	// Refusals pass, so that each side is told at once, as if the other had crashed.
	reject firewall = `ip saddr $peer tcp flags & rst == rst accept
		ip saddr $peer meta l4proto tcp reject with tcp reset
		ip saddr $peer meta l4proto udp reject`
)

// cut parts one host from the others.
func (n *network) cut(wall firewall, one *process, others []*process) error {
	return each(append([]*process{one}, others...), func(_ int, p *process) error {
		peers := []*process{one}
		if p == one {
			peers = others
		}
		var rules strings.Builder
		for _, peer := range peers {
			rules.WriteString(strings.ReplaceAll(string(wall), "$peer", hostOf(peer)) + "\n")
		}
		return n.nft(p, "table ip cut {\nchain in {\ntype filter hook input priority 0\n"+rules.String()+"}\n}")
	})
}

func (n *network) heal(ps []*process) error {
	return each(ps, func(_ int, p *process) error { return n.nft(p, "delete table ip cut") })
}

func (n *network) ip(p *process, script string) error { return n.run(p, script, "ip", "-batch", "-") }

func (n *network) nft(p *process, script string) error { return n.run(p, script, "nft", "-f", "-") }

// run runs a command in p's namespace.
func (n *network) run(p *process, input string, command ...string) error {
	cmd := exec.CommandContext(n.ctx, "nsenter", append([]string{"--net", "--target", strconv.Itoa(p.cmd.Process.Pid)}, command...)...)
	cmd.Stdin = strings.NewReader(input + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", command[0], err, strings.TrimSpace(string(out)))
	}
	return nil
}
