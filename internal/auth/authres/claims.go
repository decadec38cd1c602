package authres

import (
	"io"
	"mime"
	"strings"

	"relayd/message"
)

// Claims reports whether f is an Authentication-Results field that some reader
// could take for the work of servID, a host name. Such a field must be removed
// from a stranger's message (RFC 8601 section 5).
func Claims(f message.Field, servID string) bool {
	if !f.Is(FieldName) {
		return false
	}
	// Some mail libraries decode RFC 2047 words in every field.
	decoder := mime.WordDecoder{CharsetReader: func(_ string, r io.Reader) (io.Reader, error) { return r, nil }}
	decoded, _ := decoder.DecodeHeader(f.Value())
	wanted := firstName(servID)
	for _, value := range []string{f.Value(), decoded} {
		if wanted != "" && (firstName(Parse(value).ServID) == wanted || firstName(value) == wanted) {
			return true
		}
	}
	return false
}

// firstName returns the first thing in text that looks like a host name, as a
// reader that knows no comments or quotes would find it.
func firstName(text string) string {
	isBreak := func(r rune) bool { return r <= ' ' || r == 0x7f || strings.ContainsRune(`()<>@,;:"'/[]=`, r) }
	for word := range strings.FieldsFuncSeq(strings.ReplaceAll(text, `\`, ""), isBreak) {
		word = strings.TrimSpace(word)
		if name, err := message.ParseDomain(word); err == nil {
			return name
		}
		return strings.ToLower(word)
	}
	return ""
}
