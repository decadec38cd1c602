//go:build !linux

package check

func kernelClock() []Finding { return nil }
