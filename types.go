package tidemark

import (
	"github.com/tidemark-backup/tidemark/basebackup"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/usage"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Names and positions.
type (
	// FormationName names a formation within a repository.
	FormationName = repo.FormationName
	// NodeName names a server within a formation.
	NodeName = repo.NodeName
	// BackupID names a base backup.
	BackupID = repo.BackupID
	// LSN is a position in a node's WAL.
	LSN = wal.LSN
	// XID is the number of a transaction.
	XID = wal.XID
	// Timeline is the number of a PostgreSQL timeline.
	Timeline = wal.Timeline
	// Period is the time from its From to its To, both included.
	Period = catalog.Period
	// Progress says that a Node is in a Phase, with Done of Total bytes behind it.
	Progress = progress.Update
)

// ErrNoRepository is in the error of an Open that finds nothing at the place.
var ErrNoRepository = repo.ErrNoRepository

// The errors that a caller may want to tell apart, with errors.As and a pointer to each.
type (
	// UsageError is a mistake in a Config or in options. Nothing was changed.
	UsageError = usage.Error
	// CorruptError means that a backup is stored, with pages that were corrupt on the server.
	CorruptError = basebackup.CorruptError
	// MissedError means that a backup is stored, and found pages that changed without a record in the WAL.
	MissedError = basebackup.MissedError
	// AmbiguousError has the Events that a BeforeDrop or a BeforeXID could mean.
	AmbiguousError = drops.AmbiguousError
	// KeptError means that a recovery failed after its replay, and has left that in its
	// Places. The same call goes on from there.
	KeptError = recovery.KeptError
)
