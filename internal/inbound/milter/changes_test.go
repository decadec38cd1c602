package milter

import (
	"strings"
	"testing"

	"relayd/message"
)

func FuzzNewField(f *testing.F) {
	f.Add("X-Spam", "yes\n\tfolded\r\n\r\nBcc: x\r", true)
	f.Add("A: b\r\nC", "d", false)
	f.Fuzz(func(t *testing.T, name, value string, spaced bool) {
		field, err := newField(name, value, spaced)
		if err != nil {
			return
		}
		header, _, err := message.ReadHeader(message.CRLF(strings.NewReader(string(field))))
		if err != nil || len(header) != 1 || header[0] != field {
			t.Fatalf("%q is read as %q, %v", field, header, err)
		}
	})
}
