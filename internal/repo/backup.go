package repo

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// BackupID names a backup within a system.
type BackupID string

// NewBackupID returns the name for a backup that starts now.
func NewBackupID(now time.Time) BackupID { return BackupID(TimeName(now)) }

// Backup is the record of a finished backup. It is written last, when its
// files and its WAL are durable, and deleted first.
type Backup struct {
	ID          BackupID     `json:"id"`
	Timeline    wal.Timeline `json:"timeline"`
	EndTimeline wal.Timeline `json:"end_timeline"`
	WAL         wal.Range    `json:"wal"` // must be replayed for the files to be consistent

	// Started is on the store's clock, and no earlier than the start of WAL.
	Started time.Time `json:"started"`
	// Finished is on the node's clock: every moment from then on can be reached
	// from this backup. All that the node had then lies before Covered.
	Finished time.Time `json:"finished"`
	Covered  wal.LSN   `json:"covered"`

	Files  int   `json:"files"`
	Size   int64 `json:"size"`   // of the files
	Stored int64 `json:"stored"` // what this backup added to the repository

	Seconds float64 `json:"seconds"` // how long the backup took

	KeepUntil time.Time `json:"keep_until,omitzero"`

	// Corrupt counts the pages that failed their checksum on the source.
	Corrupt int `json:"corrupt,omitempty"`
	// WrittenBefore is a position up to which the server had written every page
	// that it had logged. The next backup looks for unwritten pages from there on.
	// It is zero for a backup of a standby.
	WrittenBefore wal.LSN `json:"written_before,omitempty"`

	// Read is how many bytes of the files were read from the server. The first release left it out.
	Read int64 `json:"read,omitempty"`
	// Extra means that the backup was taken because of the WAL since the last one, and only to
	// shorten replay. Expiry thins such backups.
	Extra    bool     `json:"extra,omitempty"`
	Tracking Tracking `json:"tracking,omitzero"`
}

// Tracking is what a backup says of the pages that it, or the next one, takes over without reading them.
type Tracking struct {
	// ServerStart is when the server was started, and Listed when its files were listed. Both are on
	// the node's clock, and are zero if the next backup must read every page.
	ServerStart time.Time `json:"server_start,omitzero"`
	Listed      time.Time `json:"listed,omitzero"`

	// Since is when the last backup that read every page started. It is zero if this one did.
	Since time.Time `json:"since,omitzero"`

	// Missed counts the pages that this backup found changed although the WAL does not say so. It
	// casts doubt on the backups whose Since is MissedSince.
	Missed      int       `json:"missed,omitempty"`
	MissedSince time.Time `json:"missed_since,omitzero"`
}

// Doubts reports whether the backup found that another may lack changes.
func (b Backup) Doubts(other Backup) bool {
	return !b.Tracking.MissedSince.IsZero() && b.Tracking.MissedSince.Equal(other.Tracking.Since)
}

// AllRead returns when the last backup that read every page started, as of this one.
func (b Backup) AllRead() time.Time { return cmp.Or(b.Tracking.Since, b.Started) }

// Backups are the records of the system's finished backups.
func (s System) Backups() Folder[Backup] { return backupKind.folder(s.Directory()) }

// SourceInfo is what a recovery needs to know about the source, and its data
// directory does not say.
type SourceInfo struct {
	Limits wal.Limits `json:"limits"`
	Host   string     `json:"host"` // as the backup reached it, or the backup's own
	Port   int        `json:"port"`

	// How the backup connected, which is the likeliest way into a copy.
	User     string `json:"user"`
	Database string `json:"database,omitempty"`
	Socket   bool   `json:"socket,omitempty"`

	// Needs is the part of the backup's captured configuration that says what a host
	// must have, so that a recovery knows it before the download.
	Needs pgconf.Captured `json:"needs,omitzero"`
	// Captured is when that was read, on the node's clock.
	Captured time.Time `json:"captured,omitzero"`

	// GroupAccess means that the data directory's group may read it.
	GroupAccess bool `json:"group_access,omitempty"`

	Tablespaces []Tablespace `json:"tablespaces,omitempty"`

	// Prepared was prepared before the backup's WAL starts.
	Prepared []wal.Prepared `json:"prepared,omitempty"`
	// Decided was in pg_dist_transaction while the backup ran.
	Decided []wal.GID `json:"decided,omitempty"`

	// Invalid are the databases that an unfinished DROP DATABASE had marked by
	// the end of the copy.
	Invalid []wal.OID `json:"invalid_databases,omitempty"`

	// Lacks are the paths in the data directory that the backup does not have, and
	// that PostgreSQL did not make.
	Lacks []Path `json:"lacks,omitempty"`

	// Warnings say what could not be captured, and which pages were corrupt.
	Warnings []string `json:"warnings,omitempty"`
}

// Tablespace is a tablespace with its directory on the source.
type Tablespace struct {
	OID      wal.OID `json:"oid"`
	Location string  `json:"location"`
}

// SourceInfo is the record of what a backup learnt about its source.
func (s System) SourceInfo(id BackupID) Record[SourceInfo] {
	return sourceInfoKind.record(s.backupDirectory(id))
}

// Pending is written before a backup's SourceInfo and deleted after its record. It tells a
// backup that failed at its last step from one whose record was lost.
func (s System) Pending(id BackupID) Record[struct{}] {
	return pendingKind.record(s.backupDirectory(id))
}

// DataObject is any object in a backup's data directory, such as a pack or a manifest.
type DataObject struct {
	Key      string
	Backup   BackupID // the backup that wrote it
	Size     int64
	Modified time.Time
}

// ListData lists the objects of all backups, finished or not.
func (s System) ListData(ctx context.Context) ([]DataObject, error) {
	dir := s.dir() + dataDir
	listing, err := s.Repo.store.List(ctx, dir)
	var objects []DataObject
	for _, o := range listing {
		if id, _, ok := strings.Cut(strings.TrimPrefix(o.Key, dir), "/"); ok {
			objects = append(objects, DataObject{o.Key, BackupID(id), o.Size, o.Modified})
		}
	}
	return objects, err
}

// DataKeys returns the keys of a backup's manifest, its facts and every pack that it uses.
func (s System) DataKeys(ctx context.Context, id BackupID) ([]string, error) {
	manifest, err := s.ReadManifest(ctx, id)
	if err != nil {
		return nil, err
	}
	keys := []string{s.ManifestKey(id), s.SourceInfo(id).Key()}
	for _, p := range manifest.Packs {
		keys = append(keys, s.PackKey(p))
	}
	return keys, nil
}
