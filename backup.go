package tidemark

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/tidemark-backup/tidemark/basebackup"
	"github.com/tidemark-backup/tidemark/internal/agent"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/status"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

// BackupOptions say which server to back up, and how.
type BackupOptions struct {
	// Node is the server's name in the formation. It is "main" if it is empty.
	Node NodeName
	// Source is a libpq connection string or URL. The PG variables and ~/.pgpass apply.
	Source string

	// Full stores every page, and so shares nothing with earlier backups.
	Full bool
	// ReadAll reads every page, and not only those that the WAL says have changed.
	ReadAll bool
	// Keep keeps the backup that long, whatever the retention.
	Keep time.Duration

	// Compression is "lz4", which is the default, or "zstd".
	Compression string
	// Copy is how the files are read: "direct", "protocol", or by default "auto".
	Copy string
	// Jobs is how many cores to use. Zero means all, up to 16.
	Jobs int
	// MaxRate limits the bytes that are read in a second, unless it is zero.
	MaxRate int64
}

// Backup has a stored backup's ID, its Size on the server, the bytes that it has Stored in
// the repository, and when it Finished, which is the first moment that it recovers to.
type Backup struct {
	status.Backup
	// Files counts the files in it.
	Files int `json:"-"`
}

// Backup takes one base backup. If no agent is shipping the node's WAL, it ships what the
// backup needs itself. With a *CorruptError or a *MissedError the backup is stored, and is
// returned too.
func (r *Repository) Backup(ctx context.Context, o BackupOptions) (*Backup, error) {
	if o.Keep < 0 {
		return nil, usage.Option("keep", errors.New("it is negative"))
	}
	options, err := agent.Configure(ctx, r.access(), agent.Settings{
		Node:        cmp.Or(o.Node, "main"),
		Source:      o.Source,
		Compression: o.Compression,
		Copy:        o.Copy,
		Jobs:        o.Jobs,
		MaxRate:     o.MaxRate,
		ReadAll:     o.ReadAll,
	})
	if err != nil {
		return nil, err
	}
	options.Backup.Full = o.Full
	options.Backup.Keep = o.Keep
	options.Backup.Progress = r.access().Config().Progress
	options.ShipInterval = time.Minute
	options.Lease = lease.Options{Command: lease.StandIn, TTL: lease.DefaultTTL, Renew: lease.DefaultRenew}

	stored, err := agent.Backup(ctx, options)
	// The backup may have made the repository or a mirror.
	r.access().Forget()
	if err != nil && !basebackup.IsStored(err) {
		return nil, err
	}
	return &Backup{Backup: status.DescribeBackup(stored, true), Files: stored.Files}, err
}
