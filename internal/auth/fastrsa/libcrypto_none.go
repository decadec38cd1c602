//go:build !linux || android || !(amd64 || arm64) || nolibcrypto

package fastrsa

// loadLibcrypto finds nothing. macOS in particular ends a process that loads
// the system's libcrypto.
func loadLibcrypto() *Engine { return nil }
