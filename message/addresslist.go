package message

import "strings"

// Addresses returns the addresses in the field's value, read as an address
// list (RFC 5322 section 3.4) with groups, comments and display names in any
// encoding. An entry that holds no address is passed over, and whole is then
// false. net/mail would refuse the entire list, and any address without a domain.
func (f Field) Addresses() (addresses []Address, whole bool) {
	var list addressList
	value := f.Value()
	for i := 0; i < len(value); i++ {
		switch c := value[i]; c {
		case '(':
			i = list.skipComment(value, i)
		case '"':
			i = list.copyThrough(value, i, '"')
		case '[':
			i = list.copyThrough(value, i, ']')
		case ' ', '\t':
			list.spaced = true
		default:
			list.take(c)
		}
	}
	list.endEntry()
	return list.addresses, !list.faulty
}

// Addresses returns the addresses in every field with this name.
func (h Header) Addresses(name string) []Address {
	var all []Address
	for _, f := range h.All(name) {
		addresses, _ := f.Addresses()
		all = append(all, addresses...)
	}
	return all
}

type addressList struct {
	addresses []Address
	faulty    bool

	text     []byte // of the current entry
	spaced   bool   // white space came after text
	phrase   bool   // text is several words, so no address
	inAngles bool
	closed   bool // the entry's <address> has ended
}

func (l *addressList) take(c byte) {
	switch {
	case c == '<':
		l.faulty = l.faulty || l.inAngles || l.closed
		l.text, l.phrase, l.inAngles, l.closed = l.text[:0], false, true, false
	case c == '>' && l.inAngles:
		l.inAngles, l.closed = false, true
	case c == ':' && !l.closed: // after a group's name, or a source route
		l.text, l.phrase = l.text[:0], false
	case (c == ',' || c == ';') && !l.inAngles:
		l.endEntry()
	default:
		l.add(string([]byte{c}))
	}
}

func (l *addressList) add(text string) {
	if l.closed {
		l.faulty = true
		return
	}
	// RFC 5322 section 4.4 allows white space around dots and the at sign.
	if l.spaced && len(l.text) > 0 && !strings.ContainsAny(text[:1]+string(l.text[len(l.text)-1:]), ".@") {
		l.phrase = true
	}
	l.text, l.spaced = append(l.text, text...), false
}

func (l *addressList) endEntry() {
	if len(l.text) > 0 || l.closed || l.inAngles {
		address, err := ParseAddress(string(l.text))
		if err != nil || l.phrase || l.inAngles {
			l.faulty = true
		} else {
			l.addresses = append(l.addresses, address)
		}
	}
	*l = addressList{addresses: l.addresses, faulty: l.faulty, text: l.text[:0]}
}

// copyThrough adds the quoted string or literal at start and returns its end.
func (l *addressList) copyThrough(value string, start int, end byte) int {
	for i := start + 1; i < len(value); i++ {
		switch value[i] {
		case '\\':
			i++
		case end:
			l.add(value[start : i+1])
			return i
		}
	}
	l.faulty = true
	return len(value)
}

// skipComment returns the end of the comment at start. Comments nest.
func (l *addressList) skipComment(value string, start int) int {
	l.spaced = true
	depth := 0
	for i := start; i < len(value); i++ {
		switch value[i] {
		case '\\':
			i++
		case '(':
			depth++
		case ')':
			if depth--; depth == 0 {
				return i
			}
		}
	}
	l.faulty = true
	return len(value)
}
