package pgdump

import (
	"regexp"
	"strings"
)

// token matches, at the start of a text, what a semicolon may be hidden in: a comment, a
// string with or without escapes, a quoted name, a word, or the start of a dollar quote.
var token = regexp.MustCompile(`^(?s)(?:--[^\n]*|[Ee]'(?:[^'\\]|\\.|'')*'|'[^']*'|"[^"]*"|[\pL_][\pL\d_$]*|\$(?:[\pL_][\pL\d_]*)?\$)`)

// Statements returns the statements that create an entry, without their semicolons.
func (e Entry) Statements() []string {
	// A routine is one statement, whose body may have semicolons that nothing quotes.
	if e.Kind == "FUNCTION" || e.Kind == "PROCEDURE" {
		return []string{e.Create}
	}
	var statements []string
	start := 0
	depth := 0
	isEmpty := true
	for at := 0; at < len(e.Create); {
		text := nextToken(e.Create[at:])
		switch text {
		case "(":
			depth++
		case ")":
			depth--
		}
		at += len(text)
		if text != ";" || depth > 0 {
			isEmpty = isEmpty && (strings.HasPrefix(text, "--") || strings.TrimSpace(text) == "")
			continue
		}
		if !isEmpty {
			statements = append(statements, strings.TrimSpace(e.Create[start:at-1]))
		}
		start = at
		isEmpty = true
	}
	if !isEmpty {
		statements = append(statements, strings.TrimSpace(e.Create[start:]))
	}
	return statements
}

// nextToken returns the token that a text begins with, or else its first byte.
func nextToken(text string) string {
	found := token.FindString(text)
	if found == "" {
		return text[:1]
	}
	if found[0] != '$' {
		return found
	}
	if end := strings.Index(text[len(found):], found); end >= 0 {
		return text[:end+2*len(found)]
	}
	return text
}
