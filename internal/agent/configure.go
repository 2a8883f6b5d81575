package agent

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/tidemark-backup/tidemark/basebackup"
	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

// Settings are what a user says of a node, for an agent and for a single backup alike.
// tidemark.BackupOptions describes them.
type Settings struct {
	Node        repo.NodeName
	Source      string
	Compression string
	Copy        string
	Jobs        int
	MaxRate     int64
	ReadAll     bool
}

// Configure checks the settings, and returns the options that follow from them and from
// the repository. It connects to neither the server nor the store.
func Configure(ctx context.Context, a *access.Access, s Settings) (Options, error) {
	config := a.Config()
	o := Options{Formation: config.Formation, Node: s.Node, Log: config.Log}
	o.Backup = basebackup.Options{Jobs: s.Jobs, MaxRate: s.MaxRate, ReadAll: s.ReadAll, Method: cmp.Or(basebackup.Method(s.Copy), basebackup.Auto)}
	if err := repo.CheckName("node", string(s.Node)); err != nil {
		return o, usage.Option("node", err)
	}
	switch {
	case !slices.Contains([]basebackup.Method{basebackup.Auto, basebackup.Direct, basebackup.Protocol}, o.Backup.Method):
		return o, usage.Option("copy", errors.New("it is auto, direct or protocol"))
	case s.Jobs < 0 || s.Jobs > 256:
		return o, usage.Option("jobs", errors.New("it is a number from 1 to 256"))
	case s.MaxRate < 0:
		return o, usage.Option("max-rate", errors.New("it is negative"))
	}
	var err error
	if o.Backup.Compression, err = repo.ParseCompression(cmp.Or(s.Compression, "lz4")); err != nil {
		return o, usage.Option("compression", err)
	}
	if o.Backup.Source, err = pg.ParseSource(s.Source); err != nil {
		return o, &usage.Error{Err: err}
	}
	if o.Mirrors, err = a.MirrorStores(ctx); err != nil {
		config.Log.Error("a mirror is left out until this is started again", "error", err)
	}
	o.Open, err = a.Writer(ctx)
	return o, err
}
