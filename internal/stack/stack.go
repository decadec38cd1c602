// Package stack spares short-lived goroutines the cost of growing step by step.
package stack

// Reserve grows a new goroutine's stack to 16 kB while there are few frames to
// move. Each later doubling would move them all, deep in a message's way.
func Reserve() { touch(0) }

//go:noinline
func touch(i int) byte {
	var frame [10 << 10]byte
	return frame[i]
}
