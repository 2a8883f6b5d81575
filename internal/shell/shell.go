// Package shell writes the commands that are printed for people to paste into a shell.
package shell

import (
	"fmt"
	"os"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/restore"
)

// Words quotes each word, and joins them.
func Words(words []string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = Word(word)
	}
	return strings.Join(quoted, " ")
}

// Word quotes a word for a line that is printed. One that cannot be shown as it is
// gets the escapes that bash and zsh read.
func Word(word string) string {
	if human.Harmless(word) == word && !strings.ContainsAny(word, "\n\t") {
		return pg.ShellQuote(word)
	}
	escaped := []byte("$'")
	for _, b := range []byte(word) {
		if b < ' ' || b > '~' || b == '\'' || b == '\\' {
			escaped = fmt.Appendf(escaped, `\%03o`, b)
		} else {
			escaped = append(escaped, b)
		}
	}
	return string(escaped) + "'"
}

// AsClient is what goes before a client that peer authentication must admit.
func AsClient(n restore.Result) string {
	if n.Host != n.Socket {
		return ""
	}
	return runAs(n.OSUser)
}

// Psql returns the command that connects to a recovered node.
func Psql(n restore.Result) string { return AsClient(n) + "psql " + Word(n.DSN) }

// PGCtl returns the start of a pg_ctl command for a recovered node.
func PGCtl(n restore.Result) string {
	return fmt.Sprintf("%s%s -D %s", runAs(n.OSUser), Word(n.PGBin+"/pg_ctl"), Word(n.PGData))
}

// runAs is what root types before a command that is the server's user's to run.
func runAs(user string) string {
	if os.Geteuid() != 0 {
		return ""
	}
	return "runuser -u " + Word(user) + " -- "
}
