package queue

import (
	"math/rand/v2"
	"time"
)

const (
	// Crockford's base 32: in ASCII order, and without letters that look like digits.
	idAlphabet   = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
	idTimeDigits = 11 // microseconds, enough for a thousand years
	idLength     = 18 // the other digits are 35 random bits
	maxIDLength  = 64
)

// NewID returns a queue id: 18 digits and capital letters that sort by time.
// Nodes need no coordination, since ids of the same microsecond differ by chance.
func NewID() string {
	var id [idLength]byte
	putDigits(id[:idTimeDigits], uint64(time.Now().UnixMicro()))
	putDigits(id[idTimeDigits:], rand.Uint64())
	return string(id[:])
}

func putDigits(digits []byte, n uint64) {
	for i := len(digits) - 1; i >= 0; i-- {
		digits[i] = idAlphabet[n%32]
		n /= 32
	}
}

func validID(id string) bool {
	for _, c := range id {
		if (c < '0' || c > '9') && (c < 'A' || c > 'Z') && (c < 'a' || c > 'z') {
			return false
		}
	}
	return id != "" && len(id) <= maxIDLength
}
