package plan

import (
	"slices"
	"strings"
)

// laterWAL is the note on a node whose latest recoverable moment is not the end of its archive.
const laterWAL = "the archive has later WAL, but a gap or the lack of a backup makes it unrecoverable"

// FallsShort reports whether a plan for the latest moment leaves out WAL that was archived.
func FallsShort(p *Plan) bool {
	return slices.ContainsFunc(p.Notes, func(note string) bool { return strings.HasSuffix(note, laterWAL) })
}
