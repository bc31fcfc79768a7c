//go:build amd64 || arm64

package prefetch

import "unsafe"

//go:noescape
func lines(p unsafe.Pointer, n uintptr)

//go:noescape
func own(p unsafe.Pointer)
