package restore

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/disk"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// This file deals with databases that do not open on this host, as a rule for want of a locale.

// missingLocale finds in an error the locale that a database cannot open without.
var missingLocale = regexp.MustCompile(`initialized with LC_(?:COLLATE|CTYPE) "([^"]*)"`)

// localeIn returns the missing locale that an error names, or "".
func localeIn(err error) string {
	if m := missingLocale.FindStringSubmatch(err.Error()); m != nil {
		return m[1]
	}
	return ""
}

// runShared runs statements that concern the whole server, in whichever database opens.
func (n *Node) runShared(ctx context.Context, statements ...string) ([]byte, error) {
	names := []pg.Bytes{"template1", "postgres", "template0"}
	for _, d := range n.source.Backup.Databases {
		if !slices.Contains(names, pg.Bytes(d.Name)) {
			names = append(names, pg.Bytes(d.Name))
		}
	}
	var failure error
	for _, name := range names {
		out, err := n.run(ctx, name, statements...)
		if err != nil && localeIn(err) != "" {
			out, err = n.runWithoutLocale(ctx, name, err, statements)
		}
		if err == nil || ctx.Err() != nil || disk.Full(err) {
			return out, err
		}
		if failure == nil || strings.Contains(failure.Error(), "does not exist") {
			failure = err
		}
	}
	return nil, failure
}

// runWithoutLocale opens a database by showing the C library its own C.UTF-8 under the
// missing name. That is safe only for the shared catalogs, whose indexes use no locale.
func (n *Node) runWithoutLocale(ctx context.Context, database pg.Bytes, failure error, statements []string) (out []byte, err error) {
	dir := n.path(workDir, "locales")
	defer os.RemoveAll(dir)
	standIns, _ := filepath.Glob("/usr/lib/locale/C.[uU][tT][fF]*8")
	if len(standIns) == 0 || n.cluster.User.Mkdir(dir) != nil {
		return nil, failure
	}
	n.cluster.Env = []string{"LOCPATH=" + dir}
	defer func() { n.cluster.Env = nil }()
	for err = failure; err != nil; {
		locale := localeIn(err)
		if locale != filepath.Base(locale) || os.Symlink(standIns[0], filepath.Join(dir, locale)) != nil {
			return nil, fmt.Errorf("%w; install that locale", err)
		}
		out, err = n.run(ctx, database, statements...)
	}
	return out, nil
}

// standIn is a locale that a database has been given for want of its own.
type standIn struct {
	Database []byte `json:"database"`
	Was      string `json:"was"`
	Is       string `json:"is"`
}

// standInOf returns the locale that a database has been given in place of its own, if any.
func (n *Node) standInOf(d *database) (standIn, bool) {
	at := slices.IndexFunc(n.done.StoodIn, func(s standIn) bool { return string(s.Database) == string(d.Name) })
	if at < 0 {
		return standIn{}, false
	}
	return n.done.StoodIn[at], true
}

// handleUnopened deals with the databases that did not open. It replaces their missing locales where that is
// allowed, and returns the databases to try again. Otherwise it leaves them shut, or fails if no database
// opens.
func (n *Node) handleUnopened(ctx context.Context, shut []*database) (again []*database, err error) {
	anyOpen := slices.ContainsFunc(n.databases, func(d database) bool { return d.Open && !d.Template && d.failure == nil })
	replace := n.spec.Reindex || n.spec.Fork && !anyOpen || n.spec.Private
	for _, d := range shut {
		if replace && !d.replaced && localeIn(d.failure) != "" {
			d.replaced = true
			again = shut
			if err := n.replaceLocale(ctx, d, localeIn(d.failure)); err != nil {
				return nil, err
			}
		}
	}
	if again != nil {
		return again, nil
	}
	if at := slices.IndexFunc(shut, func(d *database) bool { return localeIn(d.failure) != "" }); at >= 0 && !anyOpen {
		return nil, fmt.Errorf("no database opens, since this host lacks the locale %s; install it, or pass --reindex to use another and rebuild the indexes",
			human.Printable(localeIn(shut[at].failure)))
	}
	for _, d := range shut {
		if n.spec.Private || !anyOpen {
			// A drill, whose node is private, must not pass with a database that does not open.
			return nil, d.failure
		}
		if err := n.leaveShut(ctx, d, localeIn(d.failure)); err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// replaceLocale gives a database C.UTF-8 or C in place of the locales that this host lacks.
func (n *Node) replaceLocale(ctx context.Context, d *database, missing string) error {
	locale := "C"
	if d.UTF8 && n.cluster.HasLocale(ctx, "C.UTF-8") {
		locale = "C.UTF-8"
	}
	var changes []string
	for column, value := range map[string]pg.Bytes{"datcollate": d.Collate, "datctype": d.Ctype} {
		if string(value) == missing || !n.cluster.HasLocale(ctx, string(value)) {
			changes = append(changes, column+" = "+pg.QuoteLiteral(locale))
		}
	}
	n.done.StoodIn = append(n.done.StoodIn, standIn{Database: []byte(d.Name), Was: missing, Is: locale})
	return n.change(ctx, fmt.Sprintf("UPDATE pg_database SET %s WHERE oid = %d", strings.Join(changes, ", "), d.OID))
}

// leaveShut makes sure that nothing runs in a database that could not be detached or settled.
func (n *Node) leaveShut(ctx context.Context, d *database, locale string) error {
	d.Open = false
	kind := DatabaseClosed
	reason := human.Printable(d.failure.Error())
	advice := "put that right and recover again"
	if locale != "" {
		kind = LocaleMissing
		reason = "this host lacks the locale " + human.Printable(locale)
		advice = "install it and recover again, or pass --reindex to use another"
	}
	inNodeGroup := slices.ContainsFunc(n.plan.NodeGroups, func(g catalog.NodeGroup) bool { return g.Database == string(d.Name) })
	if !n.spec.Fork && len(d.settlements) == 0 && (!inNodeGroup || n.spec.Plan.Alone) {
		n.noteDifferenceIn(d.Name, kind, nil, "no one can connect for now: %s; nothing else is needed once that is put right", reason)
		return nil
	}
	n.noteDifferenceIn(d.Name, kind, nil, "no one can connect: %s; %s. Its jobs, addresses and prepared transactions are still the source's, so it has ALLOW_CONNECTIONS false",
		reason, advice)
	if d.Allowed {
		n.done.Shut = append(n.done.Shut, d.OID)
	}
	return n.change(ctx, fmt.Sprintf("UPDATE pg_database SET datallowconn = false WHERE oid = %d", d.OID))
}
