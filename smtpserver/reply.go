package smtpserver

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"relayd/message"
)

// maxReplyText keeps a line within the 512 bytes of RFC 5321 section 4.5.3.1.5.
const maxReplyText = 490

// chunksUnderWay is more than a client pipelines for the largest message.
const chunksUnderWay = 10_000

var enhancedCode = regexp.MustCompile(`^[45]\.\d{1,3}\.\d{1,3}$`)

// reply sends one line. Nothing follows a 421.
func (c *conn) reply(line string) {
	if c.ending {
		return
	}
	c.record(false, line)
	c.wire.writeLine(line)
	code := line[:3]
	if c.ending = code == "421"; c.ending || !c.isClientError(code) {
		return
	}
	if c.errors++; c.errors > c.options.Limits.Errors {
		c.hangUp("4.7.0", fmt.Sprintf("Too many errors: the limit is %d", c.options.Limits.Errors))
	}
}

// isClientError reports whether a reply counts towards Limits.Errors. An honest
// client may have many stale recipients, or many chunks under way when its
// message is refused.
func (c *conn) isClientError(code string) bool {
	switch {
	case code < "400":
		return false
	case c.verb == "BDAT":
		c.refusedChunks++
		return c.refusedChunks > chunksUnderWay
	case code < "500":
		return c.verb == "AUTH" || c.verb == cosignVerb
	case c.verb == "RCPT" && code != "500" && code != "501":
		c.refusedRecipients++
		return c.refusedRecipients > c.options.Limits.Recipients
	}
	return true
}

// conclude replies with success or with err, and reports whether err is nil.
func (c *conn) conclude(success string, err error) bool {
	if err != nil {
		c.refuse(err)
	} else {
		c.reply(success)
	}
	return err == nil
}

func (c *conn) refuse(err error) {
	fault, classified := errors.AsType[*message.Fault](err)
	if !classified || fault.Code < 400 || fault.Code > 599 {
		c.options.Logger.Error("SMTP command failed", "client", c.peer.Addr, "command", c.verb, "error", err)
		fault = message.AsFault(errors.New(err.Error()))
	}
	code, status := fault.Code, fault.Status
	if c.session == nil { // RFC 5321 section 4.3.2 has two codes in place of a greeting
		if code = 421; fault.Permanent() {
			code = 554
		}
	}
	if class := fmt.Sprint(code / 100); !enhancedCode.MatchString(status) || status[:1] != class {
		status = class + ".0.0"
	}
	c.reply(fmt.Sprintf("%d %s %s", code, status, replyText(fault.Text)))
}

// replyText makes anyone's text one line of ASCII (RFC 5321 section 4.2).
func replyText(text string) string {
	text = strings.Map(func(r rune) rune {
		if r > '~' {
			return '?'
		}
		return r
	}, message.OneLine(text))
	return text[:min(len(text), maxReplyText)]
}

func (c *conn) hangUp(status, reason string) {
	c.options.Logger.Info("connection closed", "client", c.peer.Addr, "reason", reason)
	c.reply("421 " + status + " " + reason)
}

// lost ends a connection from which nothing more can be read.
func (c *conn) lost(err error) {
	switch {
	case errors.Is(err, ErrShutdown):
		c.reply("421 4.3.2 The server is shutting down; try again later")
	case errors.Is(err, errIdle):
		c.hangUp("4.4.2", fmt.Sprintf("Nothing was sent for %v", c.options.Limits.Idle))
	case errors.Is(err, errTotalTime):
		c.hangUp("4.4.2", fmt.Sprintf("The connection has been open for %v; connect again", c.options.Limits.Total))
	}
	c.ending = true
}

func (c *conn) record(fromClient bool, line string) {
	if c.options.Transcript != nil {
		c.options.Transcript(&c.peer, fromClient, message.OneLine(line))
	}
}
