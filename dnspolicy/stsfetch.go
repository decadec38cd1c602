package dnspolicy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"net/netip"
	"time"
)

const (
	// maxSTSBytes limits a policy file, and the header before it (RFC 8461 section 3.3).
	maxSTSBytes = 64 << 10
	// stsDialTimeout leaves time for the next address when one is dead.
	stsDialTimeout = 3 * time.Second
)

// newTransport returns a client that uses no proxy and follows no redirect.
func (s *STS) newTransport() *http.Transport {
	return &http.Transport{
		DialContext:            s.dial,
		TLSClientConfig:        &tls.Config{RootCAs: s.options.RootCAs},
		TLSHandshakeTimeout:    s.options.Timeout,
		DisableKeepAlives:      true,
		DisableCompression:     true,
		MaxResponseHeaderBytes: maxSTSBytes,
	}
}

// fetch gets a domain's policy file and reads it.
func (s *STS) fetch(ctx context.Context, domain string) (*STSPolicy, error) {
	ctx, cancel := context.WithTimeout(ctx, s.options.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "https://mta-sts."+domain+"/.well-known/mta-sts.txt", nil)
	if err != nil {
		return nil, err
	}
	response, err := s.transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the policy host answered with HTTP status %d", response.StatusCode)
	}
	// The type comes back even when a parameter, which does not matter here, is malformed.
	if mediaType, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type")); mediaType != "text/plain" {
		return nil, fmt.Errorf("the policy's content type is %.40q, not text/plain", mediaType)
	}
	text, err := io.ReadAll(io.LimitReader(response.Body, maxSTSBytes+1))
	if err != nil {
		return nil, err
	}
	if len(text) > maxSTSBytes {
		return nil, fmt.Errorf("the policy has over %d bytes", maxSTSBytes)
	}
	return parseSTSPolicy(string(text))
}

// dial connects to the very addresses that it has checked.
func (s *STS) dial(ctx context.Context, network, address string) (net.Conn, error) {
	// The transport lets a dial outlive its request.
	ctx, cancel := context.WithTimeout(ctx, s.options.Timeout)
	defer cancel()
	name, _, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	host, err := s.resolver.Addresses(ctx, name)
	if err != nil {
		return nil, err
	}
	var dialErr, skipped error
	dialer := net.Dialer{Timeout: stsDialTimeout}
	for _, addr := range host.Addrs {
		if !s.options.AllowPrivate && !isPublic(addr) {
			skipped = fmt.Errorf("%s is at %s, which is not a public address", name, addr)
			continue
		}
		conn, err := dialer.DialContext(ctx, network, netip.AddrPortFrom(addr, s.options.Port).String())
		if err == nil {
			return conn, nil
		}
		dialErr = err
	}
	if err := errors.Join(dialErr, skipped); err != nil {
		return nil, err
	}
	return nil, fmt.Errorf("%s has no address", name)
}

// isPublic keeps a stranger's DNS from aiming requests at the local network.
func isPublic(addr netip.Addr) bool {
	thisNetwork, carrierNAT := netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("100.64.0.0/10")
	return addr.IsGlobalUnicast() && !addr.IsPrivate() && !thisNetwork.Contains(addr) && !carrierNAT.Contains(addr)
}
