package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"relayd/arc"
	"relayd/internal/auth/dkim"
	"relayd/message"
)

// What a sample must show.
const (
	unsignedProof = "dkim=none arc=none"
	signedProof   = "dkim=pass arc=none"
	sealedProof   = "dkim=pass arc=pass"
)

// verify checks that the sample has its whole body, and the signatures that its relay is to make.
func (r *run) verify(l load) {
	r.awaitCount(l.samples, 1)
	sent, err := os.ReadFile(l.file)
	r.check(err)
	_, body, _ := bytes.Cut(sent, []byte("\n\n"))
	paths, err := filepath.Glob(l.samples.Path("mail/*"))
	if err != nil || len(paths) != 1 {
		r.Fatalf("the sink kept %d samples, not 1: %v", len(paths), err)
	}
	sample, err := os.ReadFile(paths[0])
	r.check(err)
	if !bytes.Contains(sample, body) {
		r.Fatalf("the sample lacks the body that was sent")
	}
	m, err := message.Read(message.CRLF(bytes.NewReader(sample)))
	r.check(err)
	m.Header = arc.DropUnsealed(m.Header) // what is left of a chain in a mailbox
	signature := "none"
	for _, found := range dkim.Verify(r.ctx, m, r.network.DNS.TXT, time.Now()) {
		signature = string(found.Result)
	}
	seals, err := arc.Verify(r.ctx, m, r.network.DNS.TXT)
	r.check(err)
	if found := fmt.Sprintf("dkim=%s arc=%s", signature, seals.Result); found != l.proof {
		r.Fatalf("the sample has %s, not %s:\n%s", found, l.proof, m.Header)
	}
}
