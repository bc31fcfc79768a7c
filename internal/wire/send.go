package wire

const (
	// roomQueued is the backlog at which small calls wait.
	roomQueued = 1 << 20
	// maxOrderedQueued is the backlog of ordered messages that closes the link.
	maxOrderedQueued = 16 << 20
)

// queue holds the frames of the next batch, in the order in which they go out.
type queue struct {
	frames  *buffer // nil when empty
	batch   uint64  // how many batches have been taken
	ordered int     // bytes of frames on the ordered lane
	replies int     // bytes of frames that are replies
}

func (q *queue) len() int {
	if q.frames == nil {
		return 0
	}
	return len(q.frames.b)
}

// admitOrdered counts an ordered message, and reports whether it is within bounds.
func (q *queue) admitOrdered(size int) bool {
	q.ordered += headerSize + size
	return q.ordered <= maxOrderedQueued
}

// hasRoom reports whether a call may be queued now. The caller holds mu.
func (l *Link) hasRoom(size int) bool {
	if size > maxSmall {
		return l.bulk.hasRoom(size)
	}
	return l.queue.len() < roomQueued
}

// enqueue adds a frame to the next batch. The caller holds mu, and lets go of it
// through unlockAndWake or unlockAndSend.
func (l *Link) enqueue(k kind, op Op, id uint64, head []byte, tail string) {
	q := &l.queue
	if q.frames == nil {
		q.frames = l.buffers.get()
	}
	size := len(head) + len(tail)
	q.frames.grow(headerSize+size, max(maxQueued+maxSmall, q.len()*5/4+headerSize+size))
	b := header{k, op, size, id}.appendTo(q.frames.b)
	q.frames.b = append(append(b, head...), tail...)
}

func (l *Link) enqueueCall(c *call, k kind, op Op, head []byte, tail string) {
	l.register(c)
	c.batch, c.offset = l.queue.batch, l.queue.len()
	l.enqueue(k, op, c.id, head, tail)
}

// control sends a frame that has no body.
func (l *Link) control(k kind, id uint64) {
	l.mu.Lock()
	if l.queue.len() > maxQueued {
		l.unlockAndFail(ErrBacklog)
		return
	}
	if l.err == nil {
		l.enqueue(k, 0, id, nil, "")
	}
	l.unlockAndWake()
}

func (l *Link) hasWork() bool {
	return l.err == nil && (l.queue.frames != nil || l.bulk.ready() || l.beforeWrite != nil)
}

// takeTurn gives the caller the turn to write, if there is something to write
// and nobody else will. The caller holds mu.
func (l *Link) takeTurn() bool {
	if l.writing || l.corked.Load() && l.queue.len() <= maxWrite || !l.hasWork() {
		return false
	}
	l.writing = true
	return true
}

// takeBatch empties the queue. From here on its calls count as sent. Chunks go
// last, so that none overtakes an ordered message. The caller holds mu and the turn.
func (l *Link) takeBatch() *buffer {
	if l.bulk.ready() {
		l.enqueueChunks()
	}
	b := l.queue.frames
	l.queue = queue{batch: l.queue.batch + 1}
	l.batches.Store(l.queue.batch)
	l.announce()
	return b
}

// unlockAndWake lets go of mu, and has the writer goroutine send what is queued.
func (l *Link) unlockAndWake() {
	turn := l.takeTurn()
	l.mu.Unlock()
	if turn {
		l.wake <- struct{}{} // There is one turn, so there is room.
	}
}

// unlockAndSend lets go of mu, and sends what is queued. A goroutine that is alone
// on the link writes for itself, as far as that is quick and cannot block, which
// saves a hand-over. With company, the writer goroutine gathers everyone's calls
// and replies into one write.
func (l *Link) unlockAndSend(alone bool) {
	if !alone || l.transport.socket == nil || l.queue.len() > maxWrite || l.bulk.ready() || l.beforeWrite != nil {
		l.unlockAndWake()
		return
	}
	if !l.takeTurn() {
		l.mu.Unlock()
		return
	}
	b := l.takeBatch()
	l.mu.Unlock()
	written := l.transport.tryWrite(b.b)
	l.buffers.put(b)
	if !written || l.keepTurn() {
		l.wake <- struct{}{}
	}
}

// keepTurn gives up the turn to write, unless there is more to do.
func (l *Link) keepTurn() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.writing = l.hasWork(); !l.writing {
		l.announce()
	}
	return l.writing
}
