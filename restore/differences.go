package restore

import (
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// Difference is a way in which a recovered node is not as its source was.
type Difference struct {
	Kind     DifferenceKind `json:"kind"`
	Database string         `json:"database,omitempty"`
	// Names are all the settings, tables or the like that it is about. Message has the first few.
	Names   []string `json:"names,omitempty"`
	Message string   `json:"message"`
}

// DifferenceKind is what a Difference is about.
type DifferenceKind string

// These are the kinds of Difference.
const (
	SettingDiffers      DifferenceKind = "setting"
	AccessDiffers       DifferenceKind = "access"
	LibraryMissing      DifferenceKind = "library"
	LocaleMissing       DifferenceKind = "locale"
	CollationDiffers    DifferenceKind = "collation"
	DatabaseClosed      DifferenceKind = "database"
	UnloggedEmpty       DifferenceKind = "unlogged"
	SlotGone            DifferenceKind = "slot"
	SubscriptionDiffers DifferenceKind = "subscription"
	JobsOff             DifferenceKind = "job"
	FileMissing         DifferenceKind = "file"
	LeftOut             DifferenceKind = "left-out"
)

// noteDifference records a difference that concerns the whole server.
func (n *Node) noteDifference(kind DifferenceKind, names []string, format string, args ...any) {
	n.noteDifferenceIn("", kind, names, format, args...)
}

// noteDifferenceIn records a difference in one database, unless the same message has been recorded already.
func (n *Node) noteDifferenceIn(database pg.Bytes, kind DifferenceKind, names []string, format string, args ...any) {
	d := Difference{Kind: kind, Database: string(database), Names: names, Message: fmt.Sprintf(format, args...)}
	if database != "" {
		d.Message = fmt.Sprintf("in database %s, %s", human.Printable(d.Database), d.Message)
	}
	if !slices.ContainsFunc(n.differences, func(other Difference) bool { return other.Message == d.Message }) {
		n.differences = append(n.differences, d)
	}
}

// listed returns the first few of some names, for a message.
func listed(names []string) string {
	if len(names) > human.Few {
		return human.FirstFew(names) + ", which --json lists"
	}
	return human.FirstFew(names)
}

// named is a row of an answer that has only a name.
type named struct{ Name pg.Bytes }

// answerNames returns the names in the result of the nth query of a run, counted from zero.
func answerNames(out []byte, n int) ([]string, error) {
	rows, err := pg.Answer[named](out, n)
	var names []string
	for _, row := range rows {
		names = append(names, string(row.Name))
	}
	return names, err
}
