// Package doctor checks a set-up, and says how to mend what it finds. It changes
// nothing, but for one test object that it removes again.
package doctor

import (
	"context"
	"fmt"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Level is how much a finding matters.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Warning Level = "warning" // it works, and is a risk
	Failure Level = "failure"
)

// Finding is the result of one check.
type Finding struct {
	Check   string `json:"check"`
	Level   Level  `json:"level"`
	Message string `json:"message"`
	Fix     string `json:"fix,omitempty"`
}

// Copy is one copy of the repository, as far as it could be opened.
type Copy struct {
	Name  string
	Dir   string      // if it is a directory
	Store store.Store // nil if that could not be had
	Repo  *repo.Repo  // nil if that could not be opened
	Err   error
}

// Options are the settings that the agent would run with.
type Options struct {
	Copies    []Copy // the first, and its mirrors
	Formation repo.FormationName
	Node      repo.NodeName
	Source    *pg.Source
	KeyFile   string
	KeyErr    error // why the keys could not be read
	NoSlot    bool
	Sync      bool

	PGBin, OSUser string
}

type exam struct {
	Options
	findings []Finding
	versions []wal.Version // whose server programs a recovery would need
}

// Run makes every check that the ones before it leave possible.
func Run(ctx context.Context, o Options) []Finding {
	e := &exam{Options: o}
	for i, c := range o.Copies {
		e.checkCopy(ctx, c, i == 0)
	}
	e.checkKey()
	e.checkServer(ctx)
	e.checkFormation(ctx)
	e.checkPrograms(ctx)
	return e.findings
}

func (e *exam) ok(check, format string, args ...any) {
	e.findings = append(e.findings, Finding{Check: check, Level: OK, Message: fmt.Sprintf(format, args...)})
}

func (e *exam) find(level Level, check, message, fix string) {
	e.findings = append(e.findings, Finding{check, level, message, fix})
}

// explain makes a finding of an error. The program's errors end with the next
// step, after a semicolon; the fallback is for one that does not.
func (e *exam) explain(level Level, check string, err error, fallback string) {
	message, fix, ok := strings.Cut(strings.ReplaceAll(err.Error(), "\n", " "), "; ")
	if !ok {
		fix = fallback
	}
	e.find(level, check, message, fix)
}
