package onetimecode

import (
	"errors"
	"strings"
)

// ParseSMS reads the code from a text message, whose last line is
// "@origin #code" with perhaps " @embedded-origin" and then anything. Unlike the
// draft's algorithm it refuses a host that is no host name, which no page could
// match.
func ParseSMS(text string) (Code, error) {
	line := text[strings.LastIndexAny(text, "\r\n")+1:]
	origin, line := markedToken(line, "@")
	if origin == "" {
		return Code{}, errors.New("the last line does not start with @ and a host")
	}
	value, line := markedToken(line, " #")
	if value == "" {
		return Code{}, errors.New("the host is not followed by one space, # and a code")
	}
	embeddedOrigin, _ := markedToken(line, " @")
	return New(value, origin, embeddedOrigin)
}

// markedToken returns the text between marker and the next white space, or "".
func markedToken(line, marker string) (token, rest string) {
	line, found := strings.CutPrefix(line, marker)
	if !found {
		return "", line
	}
	if end := strings.IndexAny(line, " \t\f"); end >= 0 {
		return line[:end], line[end:]
	}
	return line, ""
}
