package human

import (
	"fmt"
	"strings"
)

// Few is how many names FirstFew shows.
const Few = 10

// FirstFew joins the first few of some names for a message, and counts the others.
func FirstFew(names []string) string {
	var shown []string
	for _, name := range names[:min(len(names), Few)] {
		shown = append(shown, Printable(name))
	}
	if len(names) > Few {
		return fmt.Sprintf("%s and %d more", strings.Join(shown, ", "), len(names)-Few)
	}
	return strings.Join(shown, ", ")
}
