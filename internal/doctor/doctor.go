// Package doctor checks a set-up, and says how to mend what it finds. It changes
// nothing, but for test objects that it removes again.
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
	OK Level = "ok"
	// Warning is for something that works, and is a risk.
	Warning Level = "warning"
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
	Name string
	// Dir is set if the copy is a directory.
	Dir string
	// Store is nil if the store could not be opened.
	Store store.Store
	// Repo is nil if the repository could not be opened.
	Repo *repo.Repo
	// Err says why either of them could not.
	Err error
}

// Options are the settings that the agent would run with.
type Options struct {
	// Copies has the repository first, and then its mirrors.
	Copies    []Copy
	Formation repo.FormationName
	Node      repo.NodeName
	Source    *pg.Source
	KeyFile   string
	// KeyErr says why the keys could not be read, if they could not.
	KeyErr error
	NoSlot bool
	Sync   bool

	PGBin, OSUser string
}

// checker gathers the findings of one run.
type checker struct {
	Options
	findings []Finding
	// versions has the versions of PostgreSQL whose programs a recovery would need.
	versions []wal.Version
}

// Run makes every check that the failures of earlier ones leave possible.
func Run(ctx context.Context, o Options) []Finding {
	e := &checker{Options: o}
	for i, c := range o.Copies {
		e.checkCopy(ctx, c, i == 0)
	}
	e.checkKey()
	e.checkServer(ctx)
	e.checkFormation(ctx)
	e.checkPrograms(ctx)
	e.checkFUSE()
	return e.findings
}

func (e *checker) ok(check, format string, args ...any) {
	e.findings = append(e.findings, Finding{Check: check, Level: OK, Message: fmt.Sprintf(format, args...)})
}

func (e *checker) report(level Level, check, message, fix string) {
	e.findings = append(e.findings, Finding{check, level, message, fix})
}

// explain makes a finding of an error. The program's errors end with the next
// step, after a semicolon; the fallback is for one that does not.
func (e *checker) explain(level Level, check string, err error, fallback string) {
	message, fix, ok := strings.Cut(strings.ReplaceAll(err.Error(), "\n", " "), "; ")
	if !ok {
		fix = fallback
	}
	e.report(level, check, message, fix)
}
