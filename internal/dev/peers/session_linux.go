package peers

import "syscall"

// ownSession lets Stop reach a program's children, and ends it if we are killed.
func ownSession() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGTERM}
}
