package smtpserver

import (
	"net"
	"syscall"
)

// peerUID asks the kernel who opened a Unix socket. It returns -1 if unknown.
func peerUID(socket net.Conn) int {
	uid := -1
	unix, ok := socket.(*net.UnixConn)
	if !ok {
		return uid
	}
	if raw, err := unix.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if peer, err := syscall.GetsockoptUcred(int(fd), syscall.SOL_SOCKET, syscall.SO_PEERCRED); err == nil {
				uid = int(peer.Uid)
			}
		})
	}
	return uid
}
