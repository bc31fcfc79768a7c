package replication

// Relax lowers the number of replicas that a waiter needs.
func (l *Leader[L]) Relax(w *AckWaiter, replicas int) {
	if replicas < w.Replicas {
		w.Replicas = replicas
		l.settle()
	}
}
