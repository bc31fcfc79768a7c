//go:build !unix

package main

import "os"

// terminalColumns returns the width of the terminal that f is, or else zero.
func terminalColumns(f *os.File) int {
	if info, err := f.Stat(); err != nil || info.Mode()&os.ModeCharDevice == 0 {
		return 0
	}
	return 80
}
