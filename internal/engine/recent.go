package engine

// recentIDs remembers the latest writes that came from other nodes, so that one
// which is sent again after its reply was lost is not applied twice.
type recentIDs struct {
	ids  [32]uint64
	next uint8
}

func (q *recentIDs) add(id uint64) {
	q.ids[int(q.next)%len(q.ids)] = id
	q.next++
}

func (q *recentIDs) has(id uint64) bool {
	if q != nil {
		for _, seen := range &q.ids {
			if seen == id {
				return true
			}
		}
	}
	return false
}
