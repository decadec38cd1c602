package chain_test

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"log"
	"strings"

	"relayd/arc"
	"relayd/chain"
	"relayd/message"
)

func Example() {
	ctx := context.Background()
	public, private, _ := ed25519.GenerateKey(nil)
	zone := map[string][]string{
		"a.example":               {"serci_version=ver1.0"},
		"ed._domainkey.a.example": {"v=DKIM1; k=ed25519; p=" + base64.StdEncoding.EncodeToString(public)},
	}
	lookup := func(_ context.Context, name string) ([]string, error) { return zone[name], nil }

	m, _ := message.Read(strings.NewReader("From: ana@a.example\nTo: bo@b.example\n\nThe minutes.\n"))
	sealed, err := arc.Seal(m, arc.Options{
		Domain: "a.example", Selector: "ed", Key: private, Results: "mx.a.example; none",
		SealTags: map[string]string{"serci": "b.example", "dara": chain.DARAVerify},
	})
	if err != nil {
		log.Fatal(err)
	}
	m.Header = sealed.Header
	v, err := arc.Verify(ctx, m, lookup)
	if err != nil {
		log.Fatal(err)
	}

	// b.example gets it with a co-signature (see package serci). c.example gets a replay.
	for _, receipt := range []chain.Receipt{{Domain: "b.example", SERCI: chain.Pass}, {Domain: "c.example"}} {
		receipt.DARA = chain.CheckRecipients(m.Header, v, []message.Address{{Local: "bo", Domain: receipt.Domain}})
		result, err := chain.Builder{Lookup: lookup}.Live(ctx, m, v, receipt)
		if err != nil {
			log.Fatal(err) // DNS failed: answer 451
		}
		fmt.Printf("%s\n  %s\n", result.Record(), result.Reason)
	}
	// Output:
	// chain=pass policy.path="a.example,b.example"
	//   every hop from the author on went where it was meant to
	// chain=fail reason="serci-fail" policy.path=serci-fail
	//   a.example sealed it for b.example, yet it reached c.example
}
