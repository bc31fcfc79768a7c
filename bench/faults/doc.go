// Faults puts real shoal processes through deploys, crashes, pauses, partitions
// and overload, and prints what it measured beside what is required.
//
//	go run ./faults               every row
//	go run ./faults kill pause    some rows
//	go run ./faults soak -for 30m
//
// The exit status is 1 if a requirement is missed. It runs on Linux.
package main
