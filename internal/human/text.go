package human

import (
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Printable returns text as it is, or quoted if it has a character that is not printable.
func Printable(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return text
	}
	return strconv.Quote(text)
}

// Obeyed reports whether a terminal would take a character for a command, or let it change the order of the
// text around it.
func Obeyed(r rune) bool {
	return unicode.IsControl(r) && r != '\n' && r != '\t' || unicode.Is(unicode.Bidi_Control, r)
}

// Harmless returns text with escapes in place of the characters that a terminal would obey. It is the last
// guard, for a name that has reached a message unquoted.
func Harmless(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if Obeyed(r) || r == utf8.RuneError && size == 1 {
			quoted := strconv.QuoteToASCII(text[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		} else {
			out.WriteString(text[:size])
		}
		text = text[size:]
	}
	return out.String()
}

// Terminal is a writer that passes everything through Harmless. Each write must consist of whole characters.
type Terminal struct{ Out io.Writer }

func (t Terminal) Write(p []byte) (int, error) {
	if _, err := io.WriteString(t.Out, Harmless(string(p))); err != nil {
		return 0, err
	}
	return len(p), nil
}
