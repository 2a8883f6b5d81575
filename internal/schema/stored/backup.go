// Package stored follows a node's catalogs through its stored backups and WAL.
package stored

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strconv"
	"sync"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

var databaseDir = regexp.MustCompile(`^(?:base|pg_tblspc/\d+/PG_[^/]+)/(\d+)$`)

// Backup implements schema.Backup by reading single files out of a stored backup. Damage
// costs only names, so it is noted and passed over.
type Backup struct {
	ctx    context.Context //nolint:containedctx // most methods of schema.Backup take no context
	reader *repo.FileReader
	// files has each database's files by name, with the shared catalogs under zero.
	files map[wal.OID]map[string]repo.File
	// status has a function for each file of pg_xact, which reads it on first use.
	status map[string]func() []byte

	mu sync.Mutex
	// damage is the last damage that was met.
	damage error
	// failure is the first error of a read for a method that cannot return one.
	failure error
}

// OpenBackup reads a backup's manifest. If that is damaged, the result lacks some or all
// files.
func OpenBackup(ctx context.Context, system repo.System, id repo.BackupID) (*Backup, error) {
	b := &Backup{ctx: ctx, files: map[wal.OID]map[string]repo.File{}, status: map[string]func() []byte{}}
	manifest, err := system.ReadManifest(ctx, id)
	if err != nil {
		return b, b.Tolerate(err)
	}
	b.reader = system.FileReader(manifest)
	for f, err := range manifest.Files() {
		if err != nil {
			return b, b.Tolerate(err)
		}
		b.add(f)
	}
	return b, nil
}

// add remembers a file if it is a database's, a shared catalog's or part of pg_xact.
func (b *Backup) add(f repo.File) {
	dir := path.Dir(string(f.Path))
	name := path.Base(string(f.Path))
	var database uint64
	switch m := databaseDir.FindStringSubmatch(dir); {
	case dir == "pg_xact":
		b.status[name] = sync.OnceValue(func() []byte { return b.readDeferringError(f) })
		return
	case m != nil:
		database, _ = strconv.ParseUint(m[1], 10, 32)
	case dir != "global":
		return
	}
	if b.files[wal.OID(database)] == nil {
		b.files[wal.OID(database)] = map[string]repo.File{}
	}
	b.files[wal.OID(database)][name] = f
}

// Tolerate notes damage, and returns any other error.
func (b *Backup) Tolerate(err error) error {
	if !errors.Is(err, repo.ErrDamaged) {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.damage = err
	return nil
}

// Databases implements schema.Backup.
func (b *Backup) Databases() []wal.OID { return slices.Collect(maps.Keys(b.files)) }

// Read implements schema.Backup.
func (b *Backup) Read(ctx context.Context, database wal.OID, name string) ([]byte, error) {
	return b.read(ctx, b.files[database][name])
}

// Size implements schema.Backup.
func (b *Backup) Size(database, file wal.OID) int64 {
	return b.files[database][fmt.Sprint(file)].Size
}

// Pages implements schema.Backup.
func (b *Backup) Pages(database, file wal.OID, first uint32, count int) []byte {
	const pagesPerFile = 1 << 30 / wal.PageSize
	name := fmt.Sprint(file)
	if part := first / pagesPerFile; part > 0 {
		name = fmt.Sprint(file, ".", part)
	}
	return b.readDeferringError(b.files[database][name].Part(int(first%pagesPerFile), count))
}

// readDeferringError reads a file for a method that cannot return an error, and keeps any in
// b.failure.
func (b *Backup) readDeferringError(f repo.File) []byte {
	data, err := b.read(b.ctx, f)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failure = cmp.Or(b.failure, err)
	return data
}

// Committed implements schema.Backup.
func (b *Backup) Committed(xid wal.XID) bool {
	const perFile, committed = 1 << 20, 1
	read := b.status[fmt.Sprintf("%04X", xid/perFile)]
	if read == nil {
		return false
	}
	// pg_xact has two bits for each transaction.
	data := read()
	at := int(xid % perFile / 4)
	return at < len(data) && data[at]>>(xid%4*2)&3 == committed
}

func (b *Backup) read(ctx context.Context, f repo.File) ([]byte, error) {
	if f.Size == 0 {
		return nil, nil
	}
	data, err := b.reader.Read(ctx, f)
	return data, b.Tolerate(err)
}

// Damage returns the last damage that was met, if any.
func (b *Backup) Damage() error { return b.damage }

// Failure returns the first error of a read for a method that cannot return one.
func (b *Backup) Failure() error { return b.failure }
