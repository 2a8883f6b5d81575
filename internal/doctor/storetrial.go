package doctor

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/contract"
)

// This file runs the stores' contract on a user's own store.

const (
	// scratchDir is in the repository's place, since a policy seldom allows more. Each run has a directory in it.
	scratchDir = "store-test/"
	// abandoned is the age at which another run's objects are taken for those of a killed one.
	abandoned = time.Hour
	// tidyLimit bounds the deleting of a run's objects, which goes on after an interruption.
	tidyLimit = 2 * time.Minute
)

// TryStores runs the contract on each copy, and measures its speed. It touches nothing of the repository's.
// The function is told of each step as that begins.
func TryStores(ctx context.Context, copies []Copy, begin func(step string)) ([]Finding, []Speed) {
	e := &checker{}
	speeds := []Speed{}
	for _, c := range copies {
		_, err := os.Stat(c.Dir)
		switch {
		case c.Store == nil:
			e.explain(Failure, "store", c.Err, "check the URL, the credentials and the network")
		case c.Dir != "" && err != nil:
			// A directory that this user made might keep the agent's user out.
			e.report(Failure, "store", fmt.Sprintf("cannot use %s: %v", c.Name, err), "make the directory, and give it to the user who runs the agent")
		default:
			if speed, ok := e.tryStore(ctx, c, begin); ok {
				speeds = append(speeds, speed)
			}
		}
	}
	return e.findings, speeds
}

func (e *checker) tryStore(ctx context.Context, c Copy, begin func(string)) (speed Speed, measured bool) {
	run := repo.NewID() + "/"
	scratch := contract.Under(c.Store, scratchDir+run)
	if _, err := scratch.Put(ctx, "first", nil, store.Condition{}); err != nil {
		e.explain(Failure, "store", fmt.Errorf("cannot write to %s: %w", c.Name, err), "the test needs list, read, write and delete under the repository's prefix")
		return speed, false
	}
	defer e.tidy(ctx, c, run)
	e.ok("store", "%s is tested in %s", c.Name, scratchDir+run)
	for _, check := range contract.Checks {
		begin(check.Promise)
		err := check.Try(ctx, contract.Under(scratch, check.Name+"/"))
		switch {
		case ctx.Err() != nil:
			e.report(Failure, "contract", "the test was interrupted", "run it again")
			return speed, false
		case err == nil:
			e.ok("contract", "%s", check.Promise)
		case check.Conditional:
			e.report(Warning, "contract", broken(check, err), "run only one agent and one watcher for each node, or use a store that has conditional writes")
		default:
			e.report(Failure, "contract", broken(check, err), "if access was denied, grant it; otherwise do not keep a repository in this store")
		}
	}
	begin("latency and throughput")
	speed, err := measure(ctx, contract.Under(scratch, "speed/"))
	if err != nil {
		e.explain(Failure, "speed", err, "check the network, and run it again")
		return speed, false
	}
	speed.Store = c.Name
	e.ok("latency", "%s", speed.latency())
	e.ok("throughput", "%s", speed.throughput())
	return speed, true
}

func broken(check contract.Check, err error) string {
	return fmt.Sprintf("it is not so that %s: %s", check.Promise, strings.ReplaceAll(err.Error(), "\n", "; "))
}

// tidy deletes the objects of this run, and those of runs that were killed.
func (e *checker) tidy(ctx context.Context, c Copy, run string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tidyLimit)
	defer cancel()
	all := contract.Under(c.Store, scratchDir)
	objects, err := all.List(ctx, "")
	var keys []string
	for _, o := range objects {
		if strings.HasPrefix(o.Key, run) || all.Clock().Now().Sub(o.Modified) > abandoned {
			keys = append(keys, o.Key)
		}
	}
	locked, refusal := store.Locked(all.Delete(ctx, keys))
	err = errors.Join(err, refusal)
	if c.Dir != "" && err == nil {
		// A directory store's lock files keep their directories in being.
		err = os.RemoveAll(filepath.Join(c.Dir, scratchDir, run))
		_ = os.Remove(filepath.Join(c.Dir, scratchDir))
	}
	switch {
	case err != nil:
		e.report(Warning, "clean-up", fmt.Sprintf("not all test objects could be deleted: %v", err), fmt.Sprintf("delete %s by hand", all))
	case len(locked) > 0:
		e.report(Warning, "clean-up", fmt.Sprintf("the store keeps %s under a lock, so deleting could not be tested", human.Count(len(locked), "test object")),
			fmt.Sprintf("delete %s once the lock has ended", all))
	case store.KeepsVersions(c.Store):
		e.ok("clean-up", "deleted %s; their versions stay until the bucket's lock and lifecycle rule let them go", human.Count(len(keys), "test object"))
	default:
		e.ok("clean-up", "deleted %s", human.Count(len(keys), "test object"))
	}
}
