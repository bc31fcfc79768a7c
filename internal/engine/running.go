package engine

// Running returns nil between Start and the node's end, and otherwise says which it is outside.
func (e *Engine) Running() error { return e.run.running() }
