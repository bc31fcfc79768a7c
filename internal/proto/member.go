package proto

import "fmt"

// MemberID names one run of one node. It is random and never zero, so a restart
// is a death and a join.
type MemberID uint64

// String gives the id in hexadecimal.
func (id MemberID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// Member describes a node. It does not change while the node runs.
type Member struct {
	ID   MemberID `msgpack:"ID"`
	Name string   `msgpack:"Name"`
	Addr string   `msgpack:"Addr"` // the advertised ip:port
	Zone string   `msgpack:"Zone"`
	Host string   `msgpack:"Host"` // the IP of Addr
	Born int64    `msgpack:"Born"` // the node's wall clock at its start, in nanoseconds
}

// Few is the most members of a small cluster, in which each pings every other at each tick,
// and passes all news on at once.
const Few = 16
