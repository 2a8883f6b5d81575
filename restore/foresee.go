package restore

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/disk"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// Foresight is what is known of a node's recovery before its download.
type Foresight struct {
	Differences []Difference
	// Disks are the file systems that the node is written to, by device number.
	Disks map[uint64]plan.Disk

	// Resumes is set if the directory has been replayed by an earlier run.
	Resumes bool
	// Earlier is the plan of an earlier run that was given the same target in words, and resolved it to
	// another moment.
	Earlier *plan.Plan
}

// Foresight returns what Prepare has found out.
func (n *Node) Foresight() Foresight { return n.foresight }

// Foresee says what this host lacks for a node that has no directory yet.
func Foresee(ctx context.Context, r *repo.Repo, spec Spec) ([]Difference, error) {
	n, err := newNode(ctx, r, spec)
	if err != nil {
		return nil, err
	}
	return n.foreseeDifferences(ctx)
}

// foreseeDifferences predicts the differences before the download, by fitting a copy of the node that has
// only the captured settings.
func (n *Node) foreseeDifferences(ctx context.Context) ([]Difference, error) {
	if n.spec.Scratch {
		// Nobody is told of a scratch copy's.
		return nil, nil
	}
	trial := *n
	trial.differences = nil
	tree, err := trial.loadSettings()
	if err != nil {
		return nil, err
	}
	trial.config = configuration{tree: tree}
	tree.Remove(isSourceOnly)
	for _, s := range n.spec.Settings {
		tree.Set(s.Name, s.Value)
	}
	if err := trial.fit(ctx); err != nil {
		return nil, err
	}
	captured := n.source.atTarget()
	for _, locale := range captured.Locales {
		if !n.cluster.HasLocale(ctx, locale) {
			trial.foreseeLocale(locale, captured.Databases)
		}
	}
	for _, d := range captured.Databases {
		trial.checkLibraries(pg.Bytes(d.Name), d.Libraries)
		trial.checkLocales(ctx, pg.Bytes(d.Name), d.ColumnLocales)
	}
	return trial.differences, nil
}

// foreseeLocale notes a missing locale, with the databases that need it.
func (n *Node) foreseeLocale(locale string, databases []pgconf.Database) {
	var names []string
	for _, d := range databases {
		if slices.Contains(d.Locales, locale) {
			names = append(names, d.Name)
		}
	}
	which := "a database"
	if len(names) > 0 {
		which = "database " + listed(names)
	}
	n.noteDifference(LocaleMissing, []string{locale}, "this host lacks the locale %s, which %s needs; install it, or pass --reindex to use another", human.Printable(locale), which)
}

// checkLibraries notes the libraries that a database's functions need and this host lacks.
func (n *Node) checkLibraries(database pg.Bytes, libraries []pgconf.Library) {
	var names []string
	for _, library := range libraries {
		name := library.File
		if library.Extension != "" {
			name = fmt.Sprintf("%s (extension %s)", library.File, library.Extension)
		}
		if !n.hasLibrary("", library.File) {
			names = append(names, name)
		}
	}
	if len(names) > 0 {
		n.noteDifferenceIn(database, LibraryMissing, names, "whatever uses these libraries fails until they are installed on this host: %s", listed(names))
	}
}

// foreseeDisks adds up what goes on each file system: the files, and the WAL that is
// fetched ahead. What replay adds to the tables is not known.
func (n *Node) foreseeDisks(ctx context.Context) map[uint64]plan.Disk {
	if n.site.delta || n.kept != nil {
		return nil
	}
	files := n.plan.BackupSize
	if !n.downloadsAll() {
		// Replay writes no more pages than it has images for.
		files = min(files, eagerTotal+n.plan.Replay().Len())
	}
	needs := map[string]int64{n.cluster.Dir: files + min(n.plan.Replay().Len()+int64(n.plan.SegmentSize), spoolBytes)}
	if len(n.site.mapped) > 0 && n.downloadsAll() {
		manifest, err := n.system.ReadManifest(ctx, n.plan.Backup)
		if err != nil {
			// The download reports this error.
			return nil
		}
		for f, err := range manifest.Files() {
			if err != nil {
				return nil
			}
			if oid, _, _, ok := tablespaceOf(f.Path); ok && n.site.mapped[oid] != "" && n.plan.Fetches(f.Path) {
				needs[n.site.mapped[oid]] += f.Size
				needs[n.cluster.Dir] -= f.Size
			}
		}
	}
	disks := map[uint64]plan.Disk{}
	for _, dir := range slices.Sorted(maps.Keys(needs)) {
		existing := nearestExisting(dir)
		info, err := os.Stat(existing)
		free, size := disk.Space(existing)
		if err != nil || size == 0 {
			continue
		}
		if stat, ok := info.Sys().(*syscall.Stat_t); ok {
			device := uint64(stat.Dev) //nolint:unconvert // the type differs between systems
			disks[device] = plan.Disk{Path: existing, Free: free, Needed: disks[device].Needed + needs[dir]}
		}
	}
	return disks
}
