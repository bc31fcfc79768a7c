package shoal

import "github.com/shoalcache/shoal/internal/slot"

// Slot returns the hash slot of key, from 0 to 16,383, as Redis's CLUSTER KEYSLOT
// does. If the key has a hash tag, a non-empty text between its first "{" and the
// next "}", only the tag is hashed. Keys with one tag therefore share an owner,
// in every cache.
func Slot(key string) int { return slot.Of(key) }

// Location says where a key lives.
type Location struct {
	Slot int
	// Owner is a member's name. It is empty while the slot has no owner.
	Owner string
	// Replicas names the other members whose copies are in sync.
	Replicas []string
}

// Locate returns where key lives, as far as this node knows just now.
func (n *Node) Locate(key string) Location {
	owner, replicas := n.engine.Locate(key)
	return Location{Slot: Slot(key), Owner: owner, Replicas: replicas}
}
