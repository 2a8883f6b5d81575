package carryback

import (
	"fmt"
	"io"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/schema"
)

// Print says what the copy has that no command can bring back, and then lists the commands.
func Print(w io.Writer, undone []drops.Event, lines []string) {
	for _, group := range groupLosses(undone) {
		if onlyCreates(group) {
			continue
		}
		var names []string
		for _, e := range group {
			names = append(names, e.Label)
		}
		if len(names) > 10 {
			names = append(names[:10], "more")
		}
		if group[0].Kind.IsObject() {
			fmt.Fprintf(w, "\nThe copy has %s as before the %s; take what you need from there.\n", strings.Join(names, ", "), group[0].Kind)
			continue
		}
		fmt.Fprintf(w, "\nThe copy has %s as before the %s. Compare with the live server, and take over the rows that you need:\n"+
			"loading all of them there would fire the live triggers, and could undo later work.\n", strings.Join(names, ", "), group[0].Kind)
	}
	if len(lines) == 0 {
		return
	}
	fmt.Fprintln(w)
	for _, e := range undone {
		if e.Distributed && e.Kind == schema.DropTable {
			fmt.Fprintf(w, "%s comes back as a local table; distribute it again afterwards.\n", e.Label)
		}
	}
	fmt.Fprintf(w, "To make what was dropped again from the copy, after checking that psql is pointed at the live server:\n%s\n", strings.Join(lines, "\n"))
}
