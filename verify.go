package tidemark

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/mirror"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/usage"
	"github.com/tidemark-backup/tidemark/internal/verify"
)

// VerifyOptions say how thoroughly to verify.
type VerifyOptions struct {
	// Node, if set, is the only node to verify.
	Node NodeName
	// Deep reads and checks every byte.
	Deep bool
	// Repair mends each copy from the others, and fills one that is empty. It needs a mirror.
	Repair bool
	// Jobs is how many cores to use. Zero means all, up to 16.
	Jobs int
}

// Verification is the outcome for the first copy, with those for the mirrors. Its OK is
// true only if every copy is sound.
type Verification struct {
	VerifiedCopy
	Deep    bool           `json:"deep"`
	Mirrors []VerifiedCopy `json:"mirrors"`
}

// VerifiedCopy is the outcome for one copy of the repository.
type VerifiedCopy struct {
	Repository string         `json:"repository"`
	OK         bool           `json:"ok"`
	Nodes      []VerifiedNode `json:"nodes"`
	// Error is why the copy could not be verified.
	Error string `json:"error,omitempty"`
	// Repaired counts the objects that it was given.
	Repaired int `json:"repaired"`
}

// VerifiedNode has a Node's Damage, object by object, and the Window that is left in spite of it.
type VerifiedNode = verify.Report

// Verify checks that each copy holds all that its window needs. It records what it finds, and
// from then on Status and recoveries leave the damaged objects out of account. Damage is an
// error, and the Verification that says where it is comes with it.
func (r *Repository) Verify(ctx context.Context, o VerifyOptions) (*Verification, error) {
	a := r.access()
	switch {
	case o.Jobs < 0:
		return nil, usage.Option("jobs", errors.New("it is negative"))
	case o.Repair && !a.HasMirrors():
		return nil, usage.Errorf("--repair mends one copy from another; name the other with --mirror")
	case o.Repair && !a.Config().AsOf.IsZero():
		return nil, usage.Errorf("--as-of only reads the past, so it cannot go with --repair; recover with `tidemark restore --as-of`, and archive to a new place")
	}
	copies, err := a.Copies(ctx)
	if err != nil {
		return nil, err
	}
	v := verifier{config: a.Config(), options: o, copies: copies}
	results := make([]VerifiedCopy, len(copies))
	for i := range copies {
		results[i] = v.check(ctx, i)
	}
	if len(copies) == 1 && results[0].Error != "" {
		return nil, errors.New(results[0].Error)
	}
	if o.Repair {
		defer a.Forget()
		for i := range copies {
			results[i] = v.repair(ctx, i, results[i])
		}
	}
	all := &Verification{VerifiedCopy: results[0], Deep: o.Deep, Mirrors: results[1:]}
	all.OK = !slices.ContainsFunc(results, func(c VerifiedCopy) bool { return !c.OK })
	return all, verificationError(results)
}

// verifier works on the copies of a repository, which it names by their index.
type verifier struct {
	config  access.Config
	options VerifyOptions
	copies  []access.Copy
}

func (v verifier) check(ctx context.Context, i int) VerifiedCopy {
	c := v.copies[i]
	result := VerifiedCopy{Repository: c.Name, Nodes: []VerifiedNode{}}
	err := c.Err
	if err == nil {
		o := verify.Options{Formation: c.Repo.Formation(v.config.Formation), Node: v.options.Node, Deep: v.options.Deep, Jobs: v.options.Jobs}
		// A mirror may lag, so only the first copy must have whatever the others have.
		for _, other := range v.copies[1:] {
			if i == 0 && other.Repo != nil {
				o.Mirrors = append(o.Mirrors, other.Repo)
			}
		}
		result.Nodes, err = verify.Run(ctx, o)
	}
	if err != nil {
		result.Error = err.Error()
	}
	result.OK = err == nil && len(result.damaged()) == 0
	return result
}

// repair mends a copy and verifies it again. It repeats that for as long as the damage
// changes, since mending one object can show damage that the object was hiding.
func (v verifier) repair(ctx context.Context, i int, result VerifiedCopy) VerifiedCopy {
	total := 0
	for !result.OK {
		before := result
		repaired := v.fill(ctx, i, before.damaged())
		total += repaired
		result = v.check(ctx, i)
		unchanged := result.Error == before.Error && slices.Equal(result.damaged(), before.damaged())
		if repaired == 0 || unchanged {
			break
		}
	}
	result.Repaired = total
	return result
}

// fill gives a copy what it lacks and the suspect objects, from each of the others, and
// returns how many objects that was.
func (v verifier) fill(ctx context.Context, i int, suspect []string) (objects int) {
	to := &v.copies[i]
	for j, from := range v.copies {
		if j == i || from.Repo == nil || to.Store == nil || errors.Is(to.Err, repo.ErrMirrorDiverged) {
			continue
		}
		mended, err := from.Repo.At(ctx, to.Store, true)
		if err == nil {
			to.Repo = mended
			to.Err = nil
			var report mirror.Report
			report, err = mirror.Fill(ctx, from.Repo.Formation(v.config.Formation), mended, suspect)
			objects += report.Objects
		}
		if err != nil {
			v.config.Log.Warn("cannot mend "+to.Name, "from", from.Name, "reason", err)
		}
	}
	return objects
}

// damaged returns the keys of the damaged objects.
func (c VerifiedCopy) damaged() (keys []string) {
	for _, n := range c.Nodes {
		for _, d := range n.Damage {
			keys = append(keys, d.Object)
		}
	}
	return keys
}

// verificationError says what is wrong with any of the copies, and what to do about it.
func verificationError(results []VerifiedCopy) error {
	var failures error
	damaged := 0
	advice := "`tidemark backup` starts a sound window, and `tidemark status` shows what is left of the old one"
	for _, c := range results {
		damaged += len(c.damaged())
		if c.Error != "" {
			failures = errors.Join(failures, fmt.Errorf("cannot verify %s: %s", c.Repository, c.Error))
		}
		if c.OK {
			advice = "--repair mends them from a sound copy"
		}
	}
	if damaged > 0 {
		failures = errors.Join(failures, fmt.Errorf("found %s; %s", human.Count(damaged, "damaged object"), advice))
	}
	return failures
}
