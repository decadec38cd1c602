//go:build !linux

package peers

import "syscall"

// ownSession lets Stop reach a program's children.
func ownSession() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setsid: true} }
