package smtpclient_test

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"relayd/smtpclient"
)

func b64(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

func TestAuth(t *testing.T) {
	const secret = `p@ss "wörd"=long enough`
	long := strings.Repeat("token", 400)
	password := smtpclient.Credentials{Username: "u", Password: secret}
	token := smtpclient.Credentials{Username: "u,1", Token: long}
	plain := b64("\x00u\x00" + secret)
	bearer := b64("n,a=u=2C1,\x01auth=Bearer " + long + "\x01\x01")
	xoauth := b64("user=u,1\x01auth=Bearer " + long + "\x01\x01")
	login := "C: AUTH LOGIN\nS: 334 " + b64("User Name") + "\nC: dQ==\nS: 334 " + b64("password") + "\nC: " + b64(secret) + "\n"
	for name, test := range map[string]struct {
		offer       string
		credentials smtpclient.Credentials
		script      string
		want        string
	}{
		"PLAIN":       {"AUTH LOGIN PLAIN", password, "C: AUTH PLAIN " + plain + "\nS: 235", "<nil>"},
		"old LOGIN":   {"AUTH=LOGIN", password, login + "S: 235", "<nil>"},
		"chosen":      {"AUTH PLAIN LOGIN", smtpclient.Credentials{Username: "u", Password: secret, Mechanism: "login"}, login + "S: 235", "<nil>"},
		"OAUTHBEARER": {"AUTH XOAUTH2 OAUTHBEARER", token, "C: AUTH OAUTHBEARER\nS: 334\nC: " + bearer + "\nS: 235", "<nil>"},
		"OAUTHBEARER refused": {"AUTH OAUTHBEARER", token,
			"C: AUTH OAUTHBEARER\nS: 334\nC: " + bearer + "\nS: 334 e30=\nC: AQ==\nS: 535 5.7.8 no", "451 4.7.8 AUTH"},
		"XOAUTH2 refused": {"AUTH LOGIN XOAUTH2", token,
			"C: AUTH XOAUTH2\nS: 334\nC: " + xoauth + "\nS: 334 e30=\nC:\nS: 535 5.7.8 bad " + long[:40] + "...", "451 4.7.8 AUTH"},
		"echoed": {"AUTH PLAIN", password,
			"C: AUTH PLAIN " + plain + "\nS: 500-what is '" + plain[:20] + "'\nS: 500 or " + secret, "451 4.0.0 AUTH"},
		"echoed without a code": {"AUTH PLAIN", password, "C: AUTH PLAIN " + plain + "\nS: " + plain, "451 4.5.0 AUTH local dropped"},
		"endless challenges":    {"AUTH LOGIN", password, login + "S: 334 more", "454 4.7.0 AUTH local"},
		"nothing in common":     {"AUTH GSSAPI XOAUTH2", password, "", "454 4.7.4 AUTH local"},
		"unknown mechanism":     {"AUTH NTLM", smtpclient.Credentials{Password: secret, Mechanism: "NTLM"}, "", "454 4.3.5 AUTH local"},
		"separator":             {"AUTH PLAIN", smtpclient.Credentials{Username: "u\x00v", Password: secret}, "", "454 4.3.5 AUTH local"},
	} {
		t.Run(name, func(t *testing.T) {
			var seen strings.Builder
			client := open(t, scripted(t, "TLS\n"+greeting(test.offer)+test.script), smtpclient.Options{
				ImplicitTLS: clientTLS(),
				Transcript:  func(_ bool, line string) { fmt.Fprintln(&seen, line) },
			})
			err := client.Auth(t.Context(), test.credentials)
			wantError(t, err, test.want)
			fmt.Fprintf(&seen, "%v %#v", err, err)
			for _, text := range []string{secret, b64(secret), plain, long, bearer, xoauth} {
				if strings.Contains(seen.String(), text[:16]) {
					t.Errorf("%q shows in\n%s", text[:16], &seen)
				}
			}
		})
	}
}

func TestAuthNeedsTLS(t *testing.T) {
	client := dial(t, greeting("AUTH PLAIN")+"C: AUTH PLAIN AHUAcA==\nS: 235")
	credentials := smtpclient.Credentials{Username: "u", Password: "p"}
	wantError(t, client.Auth(t.Context(), credentials), "454 4.7.11 AUTH local")
	credentials.WithoutTLS = true
	check(t, client.Auth(t.Context(), credentials))
}

func TestTranscript(t *testing.T) {
	script := greeting() + "C: AUTH PLAIN c2VjcmV0\nS: 235 ok\n" + toEnd + "S: 250 queued\n"
	var got strings.Builder
	client := open(t, scripted(t, script), smtpclient.Options{Transcript: func(sent bool, line string) {
		fmt.Fprintln(&got, map[bool]string{true: "C:", false: "S:"}[sent], line)
	}})
	_, err := client.Command(t.Context(), "AUTH PLAIN c2VjcmV0")
	check(t, err)
	client.Send(t.Context(), mail("x"))
	if want := strings.NewReplacer("c2VjcmV0", "***", stuffed, "C: .\n").Replace(script); got.String() != want {
		t.Errorf("got\n%s\nwant\n%s", &got, want)
	}
}
