package listmail

import (
	"io"
	"strings"
	"testing"

	"relayd/message"
)

func FuzzFooterAndTag(f *testing.F) {
	f.Add("Subject: =?utf-8?q?caf=C3=A9?=\r\nContent-Transfer-Encoding: base64\r\n\r\naGk=\r\n")
	f.Add("Content-Type: multipart/mixed; boundary=b\r\n\r\n--b\r\n\r\ntext\r\n--b--\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		header, body, err := message.ReadHeader(message.CRLF(strings.NewReader(text)))
		if err != nil {
			return
		}
		if header, err = Footer(Tag(header, "[list]"), body, io.Discard, "A footer"); err != nil {
			t.Fatal(err)
		}
		again, _, err := message.ReadHeader(strings.NewReader(header.String()))
		if err == nil && len(again) != len(header) {
			t.Fatalf("%d fields are read as %d: %q", len(header), len(again), header)
		}
	})
}
