package keyring

import (
	"crypto"
	"crypto/rsa"
	"testing"
)

func FuzzParseKey(f *testing.F) {
	seed, err := Generate(Ed25519)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, text []byte) {
		for _, kind := range []string{RSA, Ed25519} {
			key, err := ParseKey(kind, text, "s", func(key *rsa.PrivateKey) crypto.Signer { return key })
			if err == nil && key.Signer == nil {
				t.Fatalf("an %s key that cannot sign was taken", kind)
			}
		}
	})
}
