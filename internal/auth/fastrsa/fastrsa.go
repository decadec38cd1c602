// Package fastrsa signs with RSA through the system's libcrypto, which is
// faster than crypto/rsa, and needs no cgo to do so. Where there is no
// libcrypto it falls back to crypto/rsa. The signatures are the same bytes.
//
// On Linux the loader makes the binary depend on glibc even without cgo. The
// build tag nolibcrypto leaves it out, for a static binary.
package fastrsa

import (
	"crypto"
	"crypto/rsa"
)

// Engine makes signers. It is safe for concurrent use, as they are.
type Engine struct {
	name   string
	signer func(*rsa.PrivateKey) crypto.Signer
}

// Load returns the fastest engine that this system has. A process needs one.
func Load() *Engine {
	if engine := loadLibcrypto(); engine != nil {
		return engine
	}
	return &Engine{name: "crypto/rsa", signer: func(key *rsa.PrivateKey) crypto.Signer { return key }}
}

// Name says what signs: "crypto/rsa", or "libcrypto" and its version.
func (e *Engine) Name() string { return e.name }

// Signer returns a signer for the key. Its native memory is freed once it is
// unreachable.
func (e *Engine) Signer(key *rsa.PrivateKey) crypto.Signer { return e.signer(key) }
