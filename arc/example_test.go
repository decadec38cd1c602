package arc_test

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"log"
	"strings"
	"time"

	"relayd/arc"
	"relayd/message"
)

func Example() {
	public, private, _ := ed25519.GenerateKey(nil)
	lookup := func(context.Context, string) ([]string, error) {
		return []string{"v=DKIM1; k=ed25519; p=" + base64.StdEncoding.EncodeToString(public)}, nil
	}
	m, err := message.Read(strings.NewReader("From: ana@a.example\nSubject: Minutes\n\nBelow.\n"))
	if err != nil {
		log.Fatal(err)
	}

	sealed, err := arc.Seal(m, arc.Options{
		Domain: "a.example", Selector: "ed", Key: private, Time: time.Now(),
		Results: "mx.a.example; none", SealTags: map[string]string{"serci": "b.example"},
	})
	if err != nil {
		log.Fatal(err)
	}
	m.Header = sealed.Header

	v, err := arc.Verify(context.Background(), m, lookup)
	if err != nil {
		log.Fatal(err) // DNS failed: try again later
	}
	fmt.Println(v.CV, "for", v.Newest().Seal.DomainTag("serci"))
	// Output: pass for b.example
}
