//go:build !linux

package smtpserver

import "net"

func peerUID(net.Conn) int { return -1 }
