package engine

import "context"

// HandOver is the first half of Shutdown: the node gives up its slots and its copies, and
// goes on taking calls to the other members. Shutdown must follow.
func (e *Engine) HandOver(ctx context.Context) error {
	if e.run.running() != nil || e.mesh.Load() == nil {
		return nil
	}
	return e.control.Leave(ctx)
}
