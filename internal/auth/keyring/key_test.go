package keyring

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"strings"
	"testing"
)

func plain(key *rsa.PrivateKey) crypto.Signer { return key }

func TestBothPEMFormsGiveTheSameRecord(t *testing.T) {
	private, err := rsa.GenerateKey(rand.Reader, 1024)
	if err != nil {
		t.Fatal(err)
	}
	pkcs8, _ := x509.MarshalPKCS8PrivateKey(private)
	old, err := ParseKey(RSA, pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(private)}), "", plain)
	if err != nil {
		t.Fatal(err)
	}
	current, err := ParseKey(RSA, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: pkcs8}), "", plain)
	if err != nil || old.Record != current.Record || old.Selector != current.Selector || !strings.HasPrefix(old.Selector, "rsa-") {
		t.Errorf("%v\n%v\n%v", old, current, err)
	}
}

func TestUnusableKeysNameTheCause(t *testing.T) {
	ed, err := Generate(Ed25519)
	if err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]string{
		string(ed):    "not an rsa key",
		"v=DKIM1; p=": "no private key found",
		string(pem.EncodeToMemory(&pem.Block{Type: "ENCRYPTED PRIVATE KEY"})): "passphrase",
	} {
		if _, err := ParseKey(RSA, []byte(text), "", plain); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
