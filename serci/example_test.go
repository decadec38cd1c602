package serci_test

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"log"
	"strings"

	"relayd/arc"
	"relayd/message"
	"relayd/serci"
)

func Example() {
	public, private, _ := ed25519.GenerateKey(nil)
	lookup := func(context.Context, string) ([]string, error) {
		return []string{"v=DKIM1; k=ed25519; p=" + base64.StdEncoding.EncodeToString(public)}, nil
	}
	m, _ := message.Read(strings.NewReader("From: ana@a.example\nTo: bo@b.example\n\nThe minutes.\n"))

	// The client seals for the receiver, and signs the timestamp of its EHLO reply.
	named := map[string]string{"serci": "b.example"}
	sealed, err := arc.Seal(m, arc.Options{
		Domain: "a.example", Selector: "ed", Key: private, Results: "mx.a.example; none", SealTags: named, MessageTags: named,
	})
	if err != nil {
		log.Fatal(err)
	}
	m.Header = sealed.Header
	sent, err := serci.Sign(private, "a.example", "ed", sealed.HeaderHash, m.Body.Relaxed, "1797724800")
	if err != nil {
		log.Fatal(err)
	}

	// The server checks it under the timestamp of each connection. It also
	// remembers the ID, since two connections can share a second.
	for _, timestamp := range []string{"1797724800", "1797724807"} {
		received, err := serci.Parse(sent.String(), timestamp)
		if err == nil {
			err = received.Verify(context.Background(), lookup)
		}
		if err == nil {
			_, err = received.Match(m, "b.example")
		}
		fmt.Println(err)
	}
	// Output:
	// <nil>
	// the co-signature is invalid: the key ed of a.example did not sign these hashes with the timestamp 1797724807
}
