package seal

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"time"

	"relayd/arc"
	"relayd/chain"
	"relayd/flowid"
	"relayd/internal/authres"
	"relayd/internal/config"
	"relayd/internal/dkim"
	"relayd/internal/keyring"
	"relayd/message"
	"relayd/serci"
)

// nonceBytes of n= make each co-signature unique.
const nonceBytes = 12

// Sealer signs under one configuration.
type Sealer struct {
	config *config.Config
	keys   keyring.Keys
}

// New returns a Sealer with the keys of the instance's domain.
func New(cfg *config.Config, keys keyring.Keys) *Sealer {
	return &Sealer{config: cfg, keys: keys}
}

// Sign makes the copy for one of the groups that Split returned for this hop.
// An error is temporary.
func (s *Sealer) Sign(_ context.Context, m Message, hop Hop, group []message.Address) (Copy, error) {
	d := draft{
		Sealer: s, source: m, hop: hop, now: time.Now(),
		domain: s.config.Domain, keys: s.keys,
		Message: message.Message{Header: m.Header, Body: message.BodyHashes{Relaxed: m.Envelope.BodyHash}},
	}
	if results := m.Envelope.Results; results != "" {
		d.Header = d.Header.Prepend(message.NewField(authres.FieldName, authres.Join(s.config.Hostname, results)))
	}
	sealed := seals(m, hop)
	if hop.Mailbox && hop.StripDKIM {
		d.Header = d.Header.Without(func(f message.Field) bool { return f.Is(dkim.FieldName) })
	} else if m.Envelope.Submitted && !hop.Unsigned {
		if err := d.addDKIM(sealed); err != nil {
			return Copy{}, err
		}
	}
	if sealed {
		return d.seal(group[0])
	}
	if hop.Mailbox && !hop.KeepSeals && !hop.Unsigned {
		d.Header = arc.Strip(d.Header, d.results())
	}
	return Copy{Header: d.Header}, nil
}

// draft is a copy while it is being signed.
type draft struct {
	*Sealer
	message.Message
	source Message
	hop    Hop
	now    time.Time
	domain string
	keys   keyring.Keys
}

func (d *draft) addDKIM(sealed bool) error {
	options := dkim.Options{Domain: d.domain, Time: d.now}
	if lifetime := time.Duration(d.config.Signing.Expire); lifetime > 0 {
		options.Expires = d.now.Add(lifetime)
	}
	// The tag promises a seal: without one the copy would look stripped.
	if sealed && d.hop.Serci != "" {
		options.Tags = map[string]string{"serci": d.hop.Serci}
	}
	// RSA goes on top, for verifiers that read only the first signature.
	keys := []keyring.Key{d.keys.RSA}
	if d.config.Signing.Ed25519 {
		keys = []keyring.Key{d.keys.Ed25519, d.keys.RSA}
	}
	for _, key := range keys {
		options.Selector, options.Key = key.Selector, key.Signer
		field, err := dkim.Sign(d.Message, options)
		if err != nil {
			return fmt.Errorf("signing with DKIM: %w", err)
		}
		d.Header = d.Header.Prepend(field)
	}
	return nil
}

// seal adds the ARC set. One recipient stands for the group, since Split gives
// a group only recipients whose tags agree.
func (d *draft) seal(recipient message.Address) (Copy, error) {
	options := arc.Options{
		Domain: d.domain, Selector: d.keys.RSA.Selector, Key: d.keys.RSA.Signer, Time: d.now,
		CV:      cmp.Or(arc.Status(d.source.Envelope.ChainStatus), arc.None),
		Results: d.results(),
	}
	if !d.hop.Mailbox {
		name, receiver := d.hop.receiverTag(recipient)
		options.SealTags = map[string]string{name: receiver}
	}
	if mode := d.hop.daraMode(); mode != "" {
		options.SealTags["dara"] = mode
	}
	if mustDeclare(d.source, d.hop)(recipient) {
		d.Header = d.Header.Prepend(chain.ForwardedTo(arc.NextInstance(d.Header), recipient))
	}
	if d.hop.Serci != "" {
		nonce := make([]byte, nonceBytes)
		rand.Read(nonce)
		options.MessageTags = map[string]string{"serci": d.hop.Serci, "n": base64.RawURLEncoding.EncodeToString(nonce)}
	}
	set, err := arc.Seal(d.Message, options)
	if err != nil {
		return Copy{}, fmt.Errorf("sealing: %w", err)
	}
	made := Copy{Header: set.Header}
	if d.hop.Serci != "" {
		made.Cosign = func(timestamp string) (string, error) {
			key := d.keys.Ed25519
			signature, err := serci.Sign(key.Signer, d.domain, key.Selector, set.HeaderHash, d.Body.Relaxed, timestamp)
			return signature.String(), err
		}
	}
	return made, nil
}

// results returns the value of our ARC-Authentication-Results.
func (d *draft) results() string {
	var relay string
	if id, err := flowid.Parse(d.source.Envelope.FlowID); err == nil && id != (flowid.ID{}) {
		relay = id.Record()
	}
	return authres.Join(d.config.Hostname, d.source.Envelope.Results, relay)
}
