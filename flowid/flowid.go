// Package flowid makes and reads relay flow identifiers
// (draft-chuang-replay-resistant-arc-04), by which a receiver tells one
// customer of a relay from another without learning who they are.
package flowid

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"strings"
)

const (
	tokenBytes = 12
	maxLength  = 255
)

// ID names a flow. Either token may be empty. An ID means something only under
// the domain that sealed it.
type ID struct {
	Domain string // the token of the sender's domain
	Local  string // the token of the account or mechanism
}

// New derives an ID under a secret that must last as long as the IDs should.
// domain is the verified From domain, or "". local names the source, such as a
// tenant and its user; without it the ID has no local token.
func New(secret []byte, domain string, local ...string) ID {
	var id ID
	if domain != "" {
		id.Domain = token(secret, "domain", strings.ToLower(domain))
	}
	if len(local) > 0 {
		id.Local = token(secret, "local", local...)
	}
	return id
}

// token puts each part's length before it, so that no two lists hash alike.
func token(secret []byte, kind string, parts ...string) string {
	input := []byte(kind)
	for _, part := range parts {
		input = append(binary.BigEndian.AppendUint64(input, uint64(len(part))), part...)
	}
	mac := hmac.New(sha256.New, secret)
	mac.Write(input)
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:tokenBytes])
}

// Parse reads "a", "a.b", ".b" or the empty ID. It drops the reserved "+", and
// base64 padding.
func Parse(text string) (ID, error) {
	if len(text) > maxLength {
		return ID{}, fmt.Errorf("the flow id has over %d bytes", maxLength)
	}
	domain, local, _ := strings.Cut(strings.ReplaceAll(text, "+", ""), ".")
	id := ID{Domain: strings.TrimRight(domain, "="), Local: strings.TrimRight(local, "=")}
	if strings.ContainsFunc(id.Domain+id.Local, notInToken) {
		return ID{}, fmt.Errorf("%q is not a flow id: it must be one or two url-safe base64 tokens", text)
	}
	return id, nil
}

// String returns the ID as it stands in policy.id.
func (id ID) String() string {
	if id.Local == "" {
		return id.Domain
	}
	return id.Domain + "." + id.Local
}

// At returns the ID as paths and counters write it, under the sealer's domain.
func (id ID) At(sealer string) string { return id.String() + "@" + sealer }

// Record returns the result to put in an ARC-Authentication-Results field.
func (id ID) Record() string {
	if id == (ID{}) {
		return "relay=pass"
	}
	return "relay=pass policy.id=" + id.String()
}

func notInToken(r rune) bool {
	return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && r != '-' && r != '_'
}
