package console

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"relayd/message"
)

// reveal spells out the characters that would reorder or hide text. It is applied
// to whole pages, so that no template can forget it.
func reveal(page string) string {
	var out strings.Builder
	out.Grow(len(page))
	for _, r := range page {
		if isHidden(r) {
			fmt.Fprintf(&out, "[%U]", r)
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}

func isHidden(r rune) bool {
	switch r {
	case '\t', '\n', '\r', '\u200c', '\u200d': // the joiners are part of ordinary spelling
		return false
	}
	return unicode.IsControl(r) || r >= utf8.RuneSelf && unicode.In(r, unicode.Cf, unicode.Zl, unicode.Zp)
}

// clip shortens a text to a number of characters.
func clip(width int, text string) string {
	for i := range text {
		if width--; width < 0 {
			return text[:i] + "…"
		}
	}
	return text
}

// sentence gives an error's text a capital and a full stop. A name at its start stays as it is.
func sentence(text string) string {
	if word, _, _ := strings.Cut(text, " "); word != "" && word != "relayd" && strings.Trim(word, "abcdefghijklmnopqrstuvwxyz") == "" {
		text = strings.ToUpper(text[:1]) + text[1:]
	}
	return strings.TrimSuffix(text, ".") + "."
}

// tone returns the style of a state, a result or a kind of event.
func tone(state any) string {
	switch fmt.Sprint(state) {
	case "delivered", "released", "pass", "verified", "published":
		return "good"
	case "deferred", "neutral", "temperror", "throttle", "bouncing", "bounce-ordered":
		return "warn"
	case "bounced", "failed", "rejected", "fail", "block", "missing", "lapsed", "expired":
		return "bad"
	case "held", "quarantined":
		return "hold"
	case "received", "queued", "pending":
		return "info"
	}
	return "plain"
}

// address cuts no domain short that DNS allows, or a long local part could pose as the whole.
func address(a message.Address) string {
	const maxLocal, maxDomain = 64, 255 // RFC 5321 section 4.5.3.1
	if a.IsZero() {
		return "<>"
	}
	return message.Address{Local: clip(maxLocal, a.Local), Domain: clip(maxDomain, a.Domain)}.String()
}

// addresses names the first few.
func addresses(few int, all []message.Address) string {
	var names []string
	for _, a := range all[:min(few, len(all))] {
		names = append(names, address(a))
	}
	text := strings.Join(names, ", ")
	if len(all) > few {
		text += " and " + number(len(all)-few) + " more"
	}
	return text
}

// number rounds a count of any type, and groups its digits.
func number(n any) string {
	if fraction, ok := n.(float64); ok {
		n = int64(math.Round(fraction))
	}
	digits := fmt.Sprint(n)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

func plural(n any, noun string) string {
	count := number(n)
	if count != "1" {
		noun += "s"
	}
	return count + " " + noun
}

func size(bytes int64) string {
	value, unit := float64(bytes), "B"
	for _, larger := range []string{"kB", "MB", "GB", "TB"} {
		if value >= 1024 {
			value, unit = value/1024, larger
		}
	}
	return strconv.FormatFloat(math.Round(value*10)/10, 'f', -1, 64) + " " + unit
}

// moment is in UTC, since the reader's zone is not known.
func moment(t time.Time) string { return t.UTC().Format(time.DateTime + " MST") }

func fromNow(t time.Time) string {
	if wait := time.Until(t); wait > 0 {
		return "in " + roughly(wait)
	}
	return roughly(time.Since(t)) + " ago"
}

func roughly(d time.Duration) string {
	switch {
	case d < time.Minute:
		return fmt.Sprintf("%d s", d/time.Second)
	case d < 2*time.Hour:
		return fmt.Sprintf("%d min", d/time.Minute)
	case d < 48*time.Hour:
		return fmt.Sprintf("%d h", d/time.Hour)
	}
	return fmt.Sprintf("%d days", d/(24*time.Hour))
}

// period follows "per".
func period(seconds int64) string {
	count, unit := seconds, "second"
	switch {
	case seconds%86400 == 0:
		count, unit = seconds/86400, "day"
	case seconds%3600 == 0:
		count, unit = seconds/3600, "hour"
	case seconds%60 == 0:
		count, unit = seconds/60, "minute"
	}
	return strings.TrimPrefix(plural(count, unit), "1 ")
}
