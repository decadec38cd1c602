package dkimreplay_test

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log"
	"net/netip"
	"time"

	"relayd/dkimreplay"
	"relayd/message"
)

func Example() {
	counter, err := dkimreplay.New(dkimreplay.NewMemoryStore(100_000), dkimreplay.Options{OnRepeat: dkimreplay.Reject, MaxRecipients: 2})
	if err != nil {
		log.Fatal(err)
	}
	hash := sha256.Sum256([]byte("the header, as the DKIM verifier hashed it"))
	signature := dkimreplay.Signature{
		Domain:     "bank.example",
		HeaderHash: hash[:],
		Declared:   []message.Address{{Local: "customer", Domain: "b.example"}},
	}
	for _, name := range []string{"one", "two", "two", "three", "customer"} {
		verdict, err := counter.Check(context.Background(), dkimreplay.Copy{
			Signatures: []dkimreplay.Signature{signature},
			Recipients: []message.Address{{Local: name, Domain: "b.example"}},
			Client:     netip.MustParseAddr("192.0.2.1"),
		}, time.Now())
		if err != nil {
			log.Fatal(err)
		}
		if verdict.Replay {
			fmt.Printf("%s: %s, since %s\n", name, verdict.Action, verdict.Reason())
		} else {
			fmt.Printf("%s: accept\n", name)
		}
	}
	// Output:
	// one: accept
	// two: accept
	// two: accept
	// three: reject, since the DKIM signature of bank.example reached at least 3 undeclared recipients from 1 network(s)
	// customer: accept
}
