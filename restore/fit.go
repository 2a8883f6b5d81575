package restore

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/progress"
)

// This file sets aside what this host cannot take, as far as that shows without a server.

// fit takes out the settings that PostgreSQL refuses and the libraries that are missing, and shrinks
// shared_buffers if the host has too little memory.
func (n *Node) fit(ctx context.Context) error {
	if err := n.fitLines(ctx); err != nil {
		return err
	}
	for _, setting := range pgconf.Preloads {
		n.fitLibraries(setting)
	}
	n.fitMemory()
	return nil
}

// trialNoise matches the parts of a server's message that only describe the trial, such as the name of its
// file.
var trialNoise = regexp.MustCompile(`^(?:LOG|FATAL):  | in file "[^"]*" line \d+|; FATAL:  configuration file .*|; FATAL:  could not load pg_hba.conf`)

// trialError turns what the server said in a failed trial into an error for the user.
func trialError(words string) error {
	return errors.New(human.Printable(trialNoise.ReplaceAllString(words, "")))
}

// makeTrialDir makes a temporary directory for a trial of the settings. A scratch copy's is
// within the copy, so that nothing is left elsewhere if this process is killed.
func (n *Node) makeTrialDir(ctx context.Context) (string, error) {
	if n.spec.Scratch {
		return n.path(workDir, "trial"), n.cluster.User.Mkdir(n.path(workDir, "trial"))
	}
	return n.cluster.User.MkdirForSockets(ctx, "tidemark-trial-")
}

// fitLines has PostgreSQL read the settings, and sets aside the lines that it refuses.
func (n *Node) fitLines(ctx context.Context) error {
	dir, err := n.makeTrialDir(ctx)
	if err != nil {
		return nil //nolint:nilerr // the server's start finds the same lines
	}
	defer os.RemoveAll(dir)
	for again := true; again; {
		chosen, source := n.config.tree.Lines()
		rejected, err := sift(source, func(lines []*pgconf.Line) error {
			if err := n.cluster.User.WriteScratch(filepath.Join(dir, pgconf.MainFile), pgconf.Text(slices.Concat(lines, chosen))); err != nil {
				return nil //nolint:nilerr // the server's start finds the same lines
			}
			out, err := n.cluster.Command(ctx, "postgres", "-D", dir, "-C", "port", "-c", "lc_messages=C").CombinedOutput()
			if err != nil {
				return trialError(pg.LastWords(string(out)))
			}
			return nil
		})
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err != nil {
			return fmt.Errorf("PostgreSQL rejects the configuration: %w; correct it with --set name=value", err)
		}
		for _, r := range rejected {
			n.setAside(r.item, r.reason)
		}
		again = len(rejected) > 0
	}
	return nil
}

// setAside takes one of the source's lines out of the configuration. If the source was running with another
// value, that takes its place. Losing a setting that guards access closes the node to all but its owner.
func (n *Node) setAside(line *pgconf.Line, reason error) {
	tree := n.config.tree
	name := line.Subject()
	was := *line
	captured := n.source.atTarget()
	running, wasSet := captured.Get(name)
	tree.SetAside(line)
	if was.Number > 0 && wasSet && running.Value != was.Value {
		tree.Adopt(running)
		n.noteDifference(SettingDiffers, []string{name}, "%s is set aside for the value that the source was running with: %v", human.Printable(was.String()), reason)
		return
	}
	n.noteDifference(SettingDiffers, []string{name}, "%s is set aside: %v", human.Printable(was.String()), reason)
	if !pgconf.GuardsAccess(name) || !wasSet && captured.Reach >= pgconf.AllSettings {
		return
	}
	if strings.HasPrefix(name, "ssl_crl_") {
		n.dropAuthority()
	}
	n.admitOwnerOnly(name + " is set aside")
}

// hasLibrary reports whether a library is installed on this host. Where that cannot be told, it reports true.
func (n *Node) hasLibrary(setting, library string) bool {
	search := pgconf.LibraryPath{LibDir: n.cluster.LibDir()}
	search.Search, _ = n.config.tree.Get("dynamic_library_path")
	return search.LibDir == "" || slices.ContainsFunc(search.Candidates(setting, library), func(file string) bool {
		info, err := os.Stat(file)
		return !filepath.IsAbs(file) || err == nil && !info.IsDir()
	})
}

var errNotInstalled = errors.New("it is not installed on this host")

// fitLibraries takes the libraries that are not installed out of a preload setting that came from the source.
func (n *Node) fitLibraries(setting string) {
	line := n.config.tree.Find(setting)
	if line == nil || line.Chosen() {
		return
	}
	for _, library := range pgconf.SplitList(line.Value) {
		if !n.hasLibrary(setting, library) {
			n.dropLibrary(setting, library, errNotInstalled)
		}
	}
}

// dropLibrary takes one library out of a list of them.
func (n *Node) dropLibrary(setting, library string, reason error) {
	s := n.config.tree.Find(setting).Setting
	s.Value = pgconf.JoinList(slices.DeleteFunc(pgconf.SplitList(s.Value), func(other string) bool { return other == library }))
	n.config.tree.Adopt(s)
	n.noteDroppedLibrary(setting, library, reason)
}

// noteDroppedLibrary records that a library was left out. If it is one of guardLibraries, only the owner is
// admitted.
func (n *Node) noteDroppedLibrary(from, library string, reason error) {
	name := pgconf.LibraryName(library)
	consequence := ""
	if name == "citus" {
		consequence = "; until it is back, every distributed table READS AS EMPTY, and its rows are only in its shards"
	}
	n.noteDifference(LibraryMissing, []string{library}, "%s is left out of %s: %v%s", human.Printable(library), from, reason, consequence)
	if slices.Contains(guardLibraries, name) {
		n.admitOwnerOnly(name + " is not loaded")
	}
}

// fitMemory reduces shared_buffers to a quarter of the node's memory if the source's is over three quarters.
// The host might grant that much, but could not fill it.
func (n *Node) fitMemory() {
	line := n.config.tree.Find("shared_buffers")
	if line == nil || line.Chosen() || pgconf.Bytes(line.Value) <= n.memory()/4*3 {
		return
	}
	smaller := megabytes(n.memory() / 4)
	n.noteDifference(SettingDiffers, []string{line.Name}, "shared_buffers is %s, and not the source's %s: this host has %s of memory for the node",
		smaller, progress.Bytes(pgconf.Bytes(line.Value)), progress.Bytes(n.memory()))
	n.config.tree.Adopt(pgconf.Setting{Name: line.Name, Value: smaller, Auto: line.File == pgconf.AutoFile})
}

// megabytes formats a size as the value of a setting, of at least 1MB.
func megabytes(bytes int64) string { return fmt.Sprint(max(1, bytes>>20), "MB") }

// memory returns the node's share, in bytes, of the memory of the host or its container.
func (n *Node) memory() int64 {
	// One terabyte is assumed where the system does not tell.
	total := int64(1) << 40
	info, _ := os.ReadFile("/proc/meminfo")
	if _, err := fmt.Sscanf(string(info), "MemTotal: %d kB", &total); err == nil {
		total <<= 10
	}
	for _, file := range []string{"/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"} {
		text, _ := os.ReadFile(file)
		if limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
			total = min(total, limit)
		}
	}
	return total / int64(1+n.spec.Neighbours)
}
