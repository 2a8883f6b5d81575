package drops

import (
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

// backupFiles reads single files out of a backup. Damage only costs names, so it
// is noted and passed over.
type backupFiles struct {
	ctx      context.Context //nolint:containedctx // for Committed, whose interface has none
	system   repo.System
	manifest *repo.Manifest
	files    map[wal.OID]map[string]repo.File
	status   map[string]func() []byte // pg_xact, by file

	mu      sync.Mutex
	indexes map[int]func() (*repo.PackIndex, error)
	damage  error
	failure error // of a read for Committed
}

func openBackup(ctx context.Context, system repo.System, id repo.BackupID) (*backupFiles, error) {
	b := &backupFiles{
		ctx: ctx, system: system, files: map[wal.OID]map[string]repo.File{},
		status: map[string]func() []byte{}, indexes: map[int]func() (*repo.PackIndex, error){},
	}
	var err error
	if b.manifest, err = system.ReadManifest(ctx, id); err != nil {
		return b, b.tolerate(err)
	}
	for f, err := range b.manifest.Files() {
		if err != nil {
			return b, b.tolerate(err)
		}
		b.add(f)
	}
	return b, nil
}

func (b *backupFiles) add(f repo.File) {
	dir, name := path.Dir(string(f.Path)), path.Base(string(f.Path))
	var database uint64
	switch m := databaseDir.FindStringSubmatch(dir); {
	case dir == "pg_xact":
		b.status[name] = sync.OnceValue(func() []byte {
			data, err := b.read(b.ctx, f)
			b.mu.Lock()
			defer b.mu.Unlock()
			b.failure = errors.Join(b.failure, err)
			return data
		})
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

func (b *backupFiles) tolerate(err error) error {
	if !errors.Is(err, repo.ErrDamaged) {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.damage = err
	return nil
}

func (b *backupFiles) Databases() []wal.OID { return slices.Collect(maps.Keys(b.files)) }

func (b *backupFiles) Read(ctx context.Context, database wal.OID, name string) ([]byte, error) {
	return b.read(ctx, b.files[database][name])
}

func (b *backupFiles) Committed(xid wal.XID) bool {
	const perFile, committed = 1 << 20, 1
	read := b.status[fmt.Sprintf("%04X", xid/perFile)]
	if read == nil {
		return false
	}
	data, at := read(), int(xid%perFile/4)
	return at < len(data) && data[at]>>(xid%4*2)&3 == committed
}

func (b *backupFiles) read(ctx context.Context, f repo.File) ([]byte, error) {
	data := make([]byte, 0, f.Size)
	for _, e := range f.Extents {
		index, err := b.index(ctx, e.Pack())
		if err == nil {
			data, err = index.AppendPages(ctx, data, e.First(), e.Count())
		}
		if err != nil {
			return nil, b.tolerate(err)
		}
	}
	return data, nil
}

func (b *backupFiles) index(ctx context.Context, pack int) (*repo.PackIndex, error) {
	b.mu.Lock()
	if b.indexes[pack] == nil {
		b.indexes[pack] = sync.OnceValues(func() (*repo.PackIndex, error) { return b.system.ReadIndex(ctx, b.manifest.Packs[pack]) })
	}
	load := b.indexes[pack]
	b.mu.Unlock()
	return load()
}
