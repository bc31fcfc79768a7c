package migrate

import (
	"cmp"
	"errors"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/shoalcache/shoal/internal/slot"
)

// errResharded ends the following of every primary. A key that moves is created in one
// stream and deleted in another, and nothing says which came first.
var errResharded = errors.New("slots are moving between Redis's primaries")

// slots is a set of Redis Cluster's slots.
type slots [slot.Count / 64]uint64

func (s *slots) has(key string) bool {
	n := slot.Of(key)
	return s[n/64]>>(n%64)&1 != 0
}

// shard is a primary and its slots, which stay the same when a replica takes its place.
type shard struct {
	addr  string
	slots slots
}

// among returns the index of the shard with the same slots, or -1.
func (s shard) among(shards []shard) int {
	return slices.IndexFunc(shards, func(other shard) bool { return other.slots == s.slots })
}

// parseNodes returns the shards in a reply to CLUSTER NODES from the server at addr,
// and errResharded too if slots are moving to or from that server.
func parseNodes(text, addr string) (shards []shard, err error) {
	for line := range strings.Lines(text) {
		const address, flags, firstSlot = 1, 2, 8
		fields := strings.Fields(line)
		if len(fields) <= firstSlot || !strings.Contains(fields[flags], "master") {
			continue
		}
		s := shard{addr: addr}
		if !strings.Contains(fields[flags], "myself") { // its own idea of its address may be none
			s.addr = announced(fields[address], addr)
		}
		for _, span := range fields[firstSlot:] {
			if span[0] == '[' {
				err = errResharded
				continue
			}
			first, last, _ := strings.Cut(span, "-")
			from, _ := strconv.Atoi(first)
			to, _ := strconv.Atoi(cmp.Or(last, first))
			for n := from; n <= min(to, slot.Count-1); n++ {
				s.slots[n/64] |= 1 << (n % 64)
			}
		}
		if s.slots != (slots{}) {
			shards = append(shards, s)
		}
	}
	slices.SortFunc(shards, func(a, b shard) int { return slices.Compare(b.slots[:], a.slots[:]) })
	return shards, err
}

// announced takes the address from "ip:port@bus,hostname".
func announced(field, asked string) string {
	addr, _, _ := strings.Cut(field, "@")
	colon := strings.LastIndexByte(addr, ':')
	host, _, _ := net.SplitHostPort(asked)
	return net.JoinHostPort(cmp.Or(addr[:max(colon, 0)], host), addr[colon+1:])
}

func sameSlots(a, b []shard) bool {
	return slices.EqualFunc(a, b, func(a, b shard) bool { return a.slots == b.slots })
}

// info is a reply to INFO.
type info string

func (i info) text(name string) string {
	_, rest, _ := strings.Cut(string(i), "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// offset returns how far the server's stream has got.
func (i info) offset() int64 {
	n, _ := strconv.ParseInt(i.text("master_repl_offset"), 10, 64)
	return n
}
