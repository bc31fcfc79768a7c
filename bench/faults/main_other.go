//go:build !linux

package main

import "log"

func main() { log.Fatal("faults runs on Linux only: it needs signals, /proc and network namespaces") }
