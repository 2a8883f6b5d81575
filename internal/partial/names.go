package partial

import (
	"slices"
	"strings"
)

// name is what a user has typed to mean a database, a schema or a relation.
type name struct {
	text string
	// parts are those between the dots, without their quotes.
	parts []string
}

// parseName splits a name as SQL does, but keeps the case of what is not quoted.
func parseName(text string) name {
	var parts []string
	var part []byte
	quoted := false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case quoted && strings.HasPrefix(text[i:], `""`):
			part = append(part, c)
			i++
		case c == '"':
			quoted = !quoted
		case c == '.' && !quoted:
			parts = append(parts, string(part))
			part = nil
		default:
			part = append(part, c)
		}
	}
	return name{text, append(parts, string(part))}
}

// means reports whether the name is the end of a path, which starts with a database. Unless
// it must be exact, the case does not matter.
func (n name) means(exact bool, path ...string) bool {
	same := strings.EqualFold
	if exact {
		same = func(a, b string) bool { return a == b }
	}
	if same(n.text, path[len(path)-1]) {
		return true
	}
	return len(n.parts) <= len(path) && slices.EqualFunc(n.parts, path[len(path)-len(n.parts):], same)
}
