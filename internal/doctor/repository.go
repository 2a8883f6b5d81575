package doctor

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/status"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// checkCopy checks the repository or one of its mirrors. Most faults of a mirror are only
// warnings.
func (e *checker) checkCopy(ctx context.Context, c Copy, first bool) {
	check := "repository"
	level := Failure
	if !first {
		check = "mirror"
		level = Warning
	}
	switch {
	case c.Err == nil:
		e.ok(check, "%s can be read", c.Name)
	case errors.Is(c.Err, repo.ErrNoRepository) && first && slices.ContainsFunc(e.Copies, func(m Copy) bool { return m.Repo != nil }):
		e.report(Failure, check, c.Name+" has no repository, and a mirror has one", "check the URL; if the repository is lost, fill it again with `tidemark verify --repair`")
	case errors.Is(c.Err, repo.ErrNoRepository):
		e.report(Warning, check, c.Name+" has no repository yet", "start `tidemark agent`, which creates it; or check the URL")
	case errors.Is(c.Err, repo.ErrKey), e.KeyErr != nil:
		if first {
			e.explain(Failure, "key", c.Err, "name one of its keys with --key-file or --passphrase-file")
		}
	default:
		e.explain(level, check, c.Err, "check the URL, the credentials and the network")
		return
	}
	if c.Store != nil {
		e.checkRights(ctx, c, level)
		e.checkLock(ctx, c)
	}
}

// checkRights writes, replaces, lists and deletes a test object, to check the user's rights
// and the store's conditional writes.
func (e *checker) checkRights(ctx context.Context, c Copy, level Level) {
	const fix = "give the agent list, read, write and delete under the repository's prefix; a host that only makes forks can do without"
	// A test object would create a directory that is missing, so only its nearest existing
	// parent is checked.
	if _, err := os.Stat(c.Dir); c.Dir != "" && err != nil {
		parent := c.Dir
		for ; err != nil && parent != "/"; _, err = os.Stat(parent) {
			parent = filepath.Dir(parent)
		}
		if syscall.Access(parent, 0o2) != nil {
			e.report(level, "store rights", fmt.Sprintf("this user cannot create %s", c.Name), "make the directory, and give it to the user who runs the agent")
		} else {
			e.ok("store rights", "this user can create %s", c.Name)
		}
		return
	}
	key := "probe-" + repo.NewID()
	ignores, err := repo.IgnoresConditions(ctx, c.Store, key)
	var errReplace error
	if err == nil && !ignores {
		errReplace = repo.CheckReplace(ctx, c.Store, key)
	}
	// The store may have switched to another form of condition for the replacement, so the
	// first test is repeated.
	if err == nil && !ignores && errReplace == nil {
		ignores, err = repo.IgnoresConditions(ctx, c.Store, key)
	}
	if err != nil {
		_ = c.Store.Delete(ctx, []string{key})
		e.report(level, "store rights", fmt.Sprintf("cannot write to %s: %v", c.Name, err), fix)
		return
	}
	listing, errList := c.Store.List(ctx, key)
	locked, errDelete := store.Locked(c.Store.Delete(ctx, []string{key}))
	switch {
	case errList != nil || errDelete != nil:
		e.report(level, "store rights", fmt.Sprintf("cannot list or delete in %s: %v", c.Name, errors.Join(errList, errDelete)), fix)
	case len(listing) == 0:
		e.report(level, "store rights", c.Name+" does not list what has just been written", "use a store that is strongly consistent")
	case len(locked) > 0 && store.KeepsVersions(c.Store):
		e.ok("store rights", "%s can be written and listed, and refuses deletes until their locks end", c.Name)
	case len(locked) > 0:
		e.report(Warning, "store rights", c.Name+" locks new objects against deletion", "turn versioning on, so that the lease and the journal can be replaced")
	default:
		e.ok("store rights", "%s can be written, listed and deleted from", c.Name)
	}
	switch {
	case errReplace != nil:
		e.report(level, "conditional writes", fmt.Sprintf("%s does not let an object be replaced, so no agent can renew or take over its lease: %v", c.Name, errReplace),
			"use a store that has If-Match, and keep any proxy from changing that header or the ETag")
	case ignores:
		e.report(Warning, "conditional writes", c.Name+" ignores them, so its leases cannot keep a second writer out",
			"run only one agent and one watcher for each node, or use a store that has If-None-Match and If-Match")
	default:
		e.ok("conditional writes", "%s honours them", c.Name)
	}
}

// checkKey says whether the repository is encrypted, and warns of a key file that every user
// can read.
func (e *checker) checkKey() {
	r := e.Copies[0].Repo
	if r == nil {
		return
	}
	keys, used := r.Keys()
	info, err := os.Stat(e.KeyFile)
	switch {
	case len(keys) == 0:
		e.ok("key", "the repository is not encrypted by Tidemark")
	case err == nil && info.Mode().IsRegular() && info.Mode().Perm()&0o007 != 0:
		e.report(Warning, "key", "every user of this host can read "+e.KeyFile, "chmod 600 "+e.KeyFile)
	default:
		e.ok("key", "key %s opens the repository", used)
	}
}

// checkFormation reports the problems that `tidemark status` would, and the nodes without an
// agent.
func (e *checker) checkFormation(ctx context.Context) {
	r := e.Copies[0].Repo
	if r == nil {
		return
	}
	s, err := status.Read(ctx, r.Formation(e.Formation))
	if err != nil {
		e.explain(Warning, "formation", err, "start `tidemark agent` beside each server")
		return
	}
	before := len(e.findings)
	for _, problem := range s.Problems {
		e.explain(Failure, "formation", errors.New(problem), "start the agents, and let each take its first backup")
	}
	for _, n := range s.Nodes {
		if n.Version != 0 && !slices.Contains(e.versions, n.Version) {
			e.versions = append(e.versions, n.Version)
		}
		if n.Member && n.State == repo.Offline && n.Maintenance == nil {
			e.report(Failure, "formation", fmt.Sprintf("node %s has no running agent", n.Name),
				fmt.Sprintf("start it; if the node is gone for good, run `tidemark expire --retire %s`", n.Name))
		}
		for _, problem := range n.Problems {
			e.explain(Warning, "formation", fmt.Errorf("node %s: %s", n.Name, problem), "see the agent's log, and `tidemark verify`")
		}
	}
	if len(e.findings) == before {
		e.ok("formation", "every node can be recovered, and every Citus worker has an agent")
	}
}

// checkPrograms looks on this host for the PostgreSQL programs that a recovery would run.
func (e *checker) checkPrograms(ctx context.Context) {
	user, err := pg.FindUser(e.OSUser)
	if err != nil {
		e.explain(Warning, "server programs", err, "name the servers' user with --os-user")
		return
	}
	if len(e.versions) == 0 {
		e.versions = append(e.versions, 0)
	}
	for _, version := range e.versions {
		if in, err := pg.FindInstall(ctx, version, e.PGBin, user); err != nil {
			e.explain(Warning, "server programs", fmt.Errorf("a recovery on this host would fail: %w", err), "name their directory with --pg-bin")
		} else {
			e.ok("server programs", "PostgreSQL %d is in %s", in.Version, in.Bin)
		}
	}
}
