package proto

// The versions of the wire. The two ends of a link speak the newest that both know.
const (
	Wire1 = 1
	Wire2 = 2
)
