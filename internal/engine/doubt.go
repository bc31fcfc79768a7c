package engine

// A node hears of a range only from those who hold it. Just after a link comes up
// it may therefore know half the story, and must not act on that half. The caller
// of every method here holds e.mu.

// suspectAll is called for a link that comes up while the node has no quorum. The
// link may restore the quorum, yet not lead to whoever has taken over this node's
// ranges, or those of the owners that it holds near copies from.
func (e *Engine) suspectAll() {
	e.suspiciousAt = e.clock.Now()
	for i := range e.spans {
		r := &e.spans[i]
		r.mu.Lock()
		r.suspect = r.role == roleOwner
		r.dropAllNear()
		r.refresh()
		r.mu.Unlock()
	}
}

// clearSuspicion lets the ranges serve if every member has answered a ping since,
// and so has made its claims.
func (e *Engine) clearSuspicion() {
	for _, p := range e.members {
		if p != e.self && (!p.announced || p.link.Confirmed() < e.suspiciousAt) {
			return
		}
	}
	e.suspiciousAt = 0
	for i := range e.spans {
		r := &e.spans[i]
		r.mu.Lock()
		r.suspect = false
		r.refresh()
		r.mu.Unlock()
	}
	e.changed.fire()
	e.stir()
}

// doubt is called for each claim that a peer brings to a new link. If the peer
// started the range empty, and its owner here has just died, the word of a warm
// replica may still be on its way.
func (e *Engine) doubt(c claim) {
	if rt := &e.table[c.Range]; !c.Orphan && rt.claim.Line != 0 && rt.claim.Root != c.Root {
		rt.doubted, rt.doubtTill = c.Root, e.within(e.cfg.FailAfter/2)
	}
}

// prolongDisputes is called for a peer that has gone. Where it was the rival of
// another owner, the word of its replicas may still be on its way.
func (e *Engine) prolongDisputes(p *peer) {
	for id := range p.claims {
		if rt := &e.table[id]; rt.disputed {
			rt.doubted, rt.doubtTill = 0, e.within(e.cfg.FailAfter/2)
		}
	}
}

func (e *Engine) endDoubt(r *span) {
	if rt := &e.table[r.id]; rt.doubtTill != 0 {
		rt.doubtTill = 0
		e.reroute(r)
		e.changed.fire()
		e.wakeLeader.send()
	}
}
