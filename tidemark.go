// Package tidemark backs up PostgreSQL servers and recovers them to a moment in time.
// It is the library under the tidemark command.
//
// [Open] returns one formation of a repository: a single server, or a Citus coordinator
// with its workers. Its methods do what the commands of the same names do, and their
// results encode to the same JSON. Error messages name the command's options, such as
// --dir, where a field here has much the same name.
//
// Archiving WAL without a break is the job of `tidemark agent`, which runs beside each
// server. Without one, each backup can be recovered, and the time between them cannot.
package tidemark

import (
	"context"
	"log/slog"
	"time"

	"github.com/tidemark-backup/tidemark/internal/access"
)

// Config says which repository to open. Only Repository is required.
type Config struct {
	// Repository is a path, or a URL that begins with s3://, azure://, gs://, sftp:// or file://. A
	// URL's query has the store's settings, which docs/storage.md lists. Credentials are found as by the
	// store's own tools.
	Repository string
	// Formation is "default" if it is empty.
	Formation FormationName
	// Mirrors are the URLs of other copies of the repository.
	Mirrors []string
	// StoreOptions are defaults for the URLs, by the names of the command's options,
	// such as "s3-endpoint".
	StoreOptions map[string]string

	// Create lets the repository be absent. The first Backup then makes it.
	Create bool
	// AsOf, unless it is zero, reads a versioned bucket as it was at that time.
	AsOf time.Time

	// KeyFile, PassphraseFile or Passphrase opens an encrypted repository, and encrypts a new one.
	KeyFile        string
	PassphraseFile string
	Passphrase     string

	// Timeout is how long the store has to answer a request. Zero means 15 seconds.
	Timeout time.Duration
	// Patience is how long a failing request is tried again. Zero means two minutes,
	// and a negative value means not at all.
	Patience time.Duration

	// StateDir, if set, takes the audit records that a read-only repository cannot.
	StateDir string
	// Program is the path of the tidemark command, which a standby runs to fetch its WAL.
	// If it is empty, the command is looked for on the PATH.
	Program string

	// Log is told of warnings and of what is going on. It may be nil.
	Log *slog.Logger
	// Progress, if set, is called from any goroutine as a backup or a recovery advances.
	Progress func(Progress)
	// Planned, if set, is told of a recovery's plan before anything is downloaded.
	Planned func(*Plan)
}

// Repository is one formation in a repository. It is safe for concurrent use, and needs
// no closing.
type Repository access.Access

// Open checks the configuration and the keys, and reaches the repository or one of its
// mirrors. A copy that cannot be reached now is left out until the next Open.
func Open(ctx context.Context, c Config) (*Repository, error) {
	a, err := access.New(access.Config(c))
	if err != nil {
		return nil, err
	}
	if c.Create {
		_, err = a.Keys()
	} else {
		_, err = a.Copies(ctx)
	}
	if err != nil {
		return nil, err
	}
	return (*Repository)(a), nil
}

func (r *Repository) access() *access.Access { return (*access.Access)(r) }
