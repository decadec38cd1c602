package smtpclient_test

import (
	"context"
	"crypto/tls"
	"log"
	"net"
	"strings"

	"relayd/message"
	"relayd/smtpclient"
)

func Example() {
	ctx := context.Background()
	conn, err := net.Dial("tcp", "mx.b.example:25")
	if err != nil {
		log.Fatal(err)
	}
	client, err := smtpclient.Open(ctx, conn, smtpclient.Options{Name: "mx.a.example"})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	if err := client.StartTLS(ctx, &tls.Config{ServerName: "mx.b.example"}); err != nil {
		log.Print(err)
		return
	}
	const text = "Subject: Lunch\r\n\r\nAt noon?\r\n"
	result := client.Send(ctx, &smtpclient.Transaction{
		From:       message.Address{Local: "ann", Domain: "a.example"},
		Recipients: []smtpclient.Recipient{{Address: message.Address{Local: "bob", Domain: "b.example"}}},
		Content:    strings.NewReader(text),
		Size:       int64(len(text)),
	})
	if err := result.Outcomes[0].Err; err != nil {
		log.Printf("not delivered: %v (permanent: %v)", err, err.Permanent())
	}
	_ = client.Quit(ctx)
}
