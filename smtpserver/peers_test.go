package smtpserver_test

import (
	"io"
	netsmtp "net/smtp"
	"strings"
	"testing"

	"github.com/emersion/go-sasl"
	"github.com/emersion/go-smtp"

	"relayd/smtpserver"
)

const dotted = "Subject: dots\r\n\r\n.\r\n..\r\nend\r\n"

func TestGoSMTPClient(t *testing.T) {
	r := start(t, secured(smtpserver.Options{}))
	_, clientTLS := testTLS()
	c, err := smtp.DialStartTLS(r.address, clientTLS)
	check(t, err)
	defer c.Close()
	check(t, c.Auth(sasl.NewLoginClient("ann", "s3cret !")))
	for range 2 {
		check(t, c.SendMail("a@c.test", []string{"b@mx.test", "c@mx.test"}, strings.NewReader(dotted)))
	}
	check(t, c.Quit())
	r.wantMessages(dotted, dotted)
}

func TestStandardLibraryClient(t *testing.T) {
	r := start(t, secured(smtpserver.Options{}))
	_, clientTLS := testTLS()
	c, err := netsmtp.NewClient(r.dial().Conn, "mx.test")
	check(t, err)
	check(t, c.StartTLS(clientTLS))
	check(t, c.Auth(netsmtp.PlainAuth("", "ann", "s3cret !", "mx.test")))
	check(t, c.Mail("a@c.test"))
	check(t, c.Rcpt("b@mx.test"))
	body, err := c.Data()
	check(t, err)
	_, err = io.WriteString(body, dotted)
	check(t, err)
	check(t, body.Close())
	check(t, c.Quit())
	r.wantMessages(dotted)
}
