// Package integration tests whole instances over real sockets. A test reads as
// configuration, DNS and dialogue. Those with the build tag interop use real
// programs from Debian as peers.
package integration
