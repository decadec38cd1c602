package inspect

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"relayd/internal/dkim"
	"relayd/internal/repair"
	"relayd/message"
)

// Read inspects a message as a file holds it: with any line ends, an mbox
// "From " line, a byte-order mark, or in UTF-16. The body is not kept. Every
// error is one of r.
func Read(ctx context.Context, r io.Reader, options Options) (Report, error) {
	text, err := skipToText(r)
	if err != nil {
		return Report{}, err
	}
	start, _ := text.Peek(len("From ")) // a fault comes again at the next read
	fromMbox := string(start) == "From "

	m, err := message.Read(repair.SkipFileMarks(text))
	if errors.Is(err, message.ErrHeaderTooLarge) {
		report := emptyReport()
		report.Summary = fmt.Sprintf("Nothing was verified: %v.", err)
		return report, nil
	} else if err != nil {
		return Report{}, err
	}
	report := Message(ctx, m, options)
	if fromMbox && slices.ContainsFunc(report.DKIM, func(s Signature) bool { return s.Result == dkim.Fail }) {
		report.Notes = append(report.Notes, `This is an mbox file. Its signatures also fail if it holds more than one message, `+
			`or if lines that start with "From " were given a ">". Save the message alone, as an .eml file.`)
	}
	return report, nil
}

// skipToText returns r with CRLF line ends, from its first line that is not empty.
func skipToText(r io.Reader) (*bufio.Reader, error) {
	text := bufio.NewReader(message.CRLF(transform.NewReader(r, unicode.BOMOverride(transform.Nop))))
	for {
		start, err := text.Peek(len("\r\n"))
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		if !bytes.Equal(start, []byte("\r\n")) {
			return text, nil
		}
		_, _ = text.Discard(len(start)) // cannot fail: these bytes are buffered
	}
}
