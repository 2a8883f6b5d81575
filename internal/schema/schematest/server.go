// Package schematest imitates what a PostgreSQL server does to its catalogs and tables,
// and writes the WAL and the backups that would result.
package schematest

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/internal/wal/waltest"
)

const (
	// Database is the OID of the server's first database, "app".
	Database wal.OID = 16384
	// Public is the OID of its schema "public".
	Public wal.OID = 2200

	// RowsPerPage is how many tuples go on each page of any table.
	RowsPerPage = 16
)

var le = binary.LittleEndian

// Server is an imitation of one server. Its clock moves on by a second with each
// transaction that ends or is prepared.
type Server struct {
	*waltest.Log
	Now time.Time

	files map[wal.Relation][]wal.Tuple
	// ended has each transaction that has ended, with true for a commit.
	ended   map[wal.XID]bool
	lastOID wal.OID
	lastXID wal.XID
}

// NewServer returns a server with the database "app", which has an empty schema "public".
func NewServer(version wal.Version) *Server {
	s := &Server{
		Log: &waltest.Log{Version: version}, Now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC),
		files: map[wal.Relation][]wal.Tuple{}, ended: map[wal.XID]bool{}, lastOID: 20000, lastXID: 700,
	}
	s.Run(func(tx *Tx) {
		tx.Insert(wal.DatabaseCatalog, DatabaseRow(Database, "app", 6))
		tx.Insert(wal.NamespaceCatalog, namedRow(Public, "public", 80))
	})
	return s
}

// NewOID hands out the next number for an object or a file.
func (s *Server) NewOID() wal.OID {
	s.lastOID++
	return s.lastOID
}

// Run runs a transaction and commits it.
func (s *Server) Run(statements func(*Tx)) *Tx {
	tx := s.Begin()
	statements(tx)
	tx.Commit()
	return tx
}

// Tx is a transaction or a subtransaction.
type Tx struct {
	XID wal.XID
	// PreparedAt and EndedAt are the positions of those records, once they are written.
	PreparedAt, EndedAt wal.LSN
	// Ending is what the commit will say.
	Ending wal.Ending

	server *Server
}

// Begin starts a transaction.
func (s *Server) Begin() *Tx {
	s.lastXID++
	return &Tx{XID: s.lastXID, server: s}
}

// Savepoint runs a subtransaction that is released into its parent.
func (tx *Tx) Savepoint(statements func(*Tx)) *Tx {
	sub := tx.server.Begin()
	statements(sub)
	tx.Ending.Subs = append(tx.Ending.Subs, sub.XID)
	tx.Ending.Unlinks = tx.Ending.Unlinks || sub.Ending.Unlinks
	return sub
}

// Prepare is PREPARE TRANSACTION.
func (tx *Tx) Prepare(gid wal.GID) {
	s := tx.server
	s.Now = s.Now.Add(time.Second)
	tx.PreparedAt = s.Prepare(tx.XID, gid, s.Now)
}

// Commit commits the transaction, whether or not it is prepared.
func (tx *Tx) Commit() { tx.finish(wal.Commit, wal.CommitPrepared) }

// Abort rolls the transaction back, whether or not it is prepared.
func (tx *Tx) Abort() { tx.finish(wal.Abort, wal.AbortPrepared) }

func (tx *Tx) finish(kind, ifPrepared wal.XactKind) {
	s := tx.server
	for _, xid := range append([]wal.XID{tx.XID}, tx.Ending.Subs...) {
		s.ended[xid] = kind == wal.Commit
	}
	if tx.PreparedAt != 0 {
		kind = ifPrepared
	}
	s.Now = s.Now.Add(time.Second)
	tx.EndedAt = s.Finish(kind, tx.XID, s.Now, tx.Ending)
}

// Relation returns the full name of a file in the database "app", or of pg_database.
func Relation(file wal.OID) wal.Relation {
	if file == wal.DatabaseCatalog {
		return wal.Relation{Tablespace: wal.SharedTablespace, File: file}
	}
	return wal.Relation{Tablespace: wal.DefaultTablespace, Database: Database, File: file}
}

func tid(index int) wal.TID {
	return wal.TID{Block: uint32(index / RowsPerPage), Item: uint16(index%RowsPerPage + 1)}
}

// find returns the index of the first live tuple that begins with key.
func (s *Server) find(file wal.OID, key []byte) int {
	counts := func(xid wal.XID) bool {
		committed, ended := s.ended[xid]
		return xid != 0 && (committed || !ended)
	}
	at := slices.IndexFunc(s.files[Relation(file)], func(t wal.Tuple) bool {
		return bytes.HasPrefix(t.Data, key) && counts(t.Xmin) && !counts(t.Xmax)
	})
	if at < 0 {
		panic(fmt.Sprintf("file %d has no row that begins with %x", file, key))
	}
	return at
}

func (tx *Tx) put(file wal.OID, row []byte) wal.TID {
	tuples := tx.server.files[Relation(file)]
	tuples = append(tuples, wal.Tuple{Xmin: tx.XID, Data: row})
	tx.server.files[Relation(file)] = tuples
	return tid(len(tuples) - 1)
}

// Insert adds a row to a file.
func (tx *Tx) Insert(file wal.OID, row []byte) {
	tx.server.Insert(tx.XID, Relation(file), tx.put(file, row), row)
}

// Delete removes the row that begins with key.
func (tx *Tx) Delete(file wal.OID, key []byte) {
	at := tx.server.find(file, key)
	tx.server.files[Relation(file)][at].Xmax = tx.XID
	tx.server.Delete(tx.XID, Relation(file), tid(at))
}

// Update replaces the row that begins with key.
func (tx *Tx) Update(file wal.OID, key, row []byte) {
	at := tx.server.find(file, key)
	old := &tx.server.files[Relation(file)][at]
	old.Xmax = tx.XID
	tx.server.Update(tx.XID, Relation(file), tid(at), tx.put(file, row), old.Data, row)
}

// Page returns a page of a file as it is now.
func (s *Server) Page(file wal.OID, number int) []byte {
	tuples := s.files[Relation(file)][number*RowsPerPage:]
	return page(tuples[:min(len(tuples), RowsPerPage)])
}

func page(tuples []wal.Tuple) []byte {
	const header, inUse = 24, 1 << 15
	p := make([]byte, wal.PageSize)
	upper := wal.PageSize
	for i, t := range tuples {
		tuple := slices.Concat(waltest.Words(t.Xmin, t.Xmax), make([]byte, 14), []byte{header, 0}, t.Data)
		upper -= len(tuple)
		copy(p[upper:], tuple)
		le.PutUint32(p[header+4*i:], uint32(upper|inUse|len(tuple)<<17))
	}
	le.PutUint16(p[12:], uint16(header+4*len(tuples)))
	le.PutUint16(p[14:], uint16(upper))
	return p
}

// Backup is a copy of a server's files at one position. It implements schema.Backup.
type Backup struct {
	At wal.LSN
	// Files has the files by their paths in the data directory.
	Files map[string][]byte

	committed map[wal.XID]bool
}

// Backup copies the server's files.
func (s *Server) Backup() *Backup {
	b := &Backup{At: s.End(), Files: map[string][]byte{}, committed: maps.Clone(s.ended)}
	for relation, tuples := range s.files {
		name := path(relation.Database, relation.File)
		for onPage := range slices.Chunk(tuples, RowsPerPage) {
			b.Files[name] = append(b.Files[name], page(onPage)...)
		}
	}
	// pg_xact has two bits for each transaction: 1 for a commit, and 2 for an abort.
	status := make([]byte, wal.PageSize)
	for xid, committed := range s.ended {
		bits := byte(2)
		if committed {
			bits = 1
		}
		status[xid/4] |= bits << (xid % 4 * 2)
	}
	b.Files["pg_xact/0000"] = status
	return b
}

func path(database wal.OID, name any) string {
	if database == 0 {
		return fmt.Sprint("global/", name)
	}
	return fmt.Sprintf("base/%d/%v", database, name)
}

// Databases implements schema.Backup.
func (b *Backup) Databases() []wal.OID { return []wal.OID{0, Database} }

// Read implements schema.Backup.
func (b *Backup) Read(_ context.Context, database wal.OID, name string) ([]byte, error) {
	return b.Files[path(database, name)], nil
}

// Pages implements schema.Backup.
func (b *Backup) Pages(database, file wal.OID, first uint32, count int) []byte {
	data := b.Files[path(database, file)]
	data = data[min(len(data), int(first)*wal.PageSize):]
	return data[:min(len(data), count*wal.PageSize)]
}

// Size implements schema.Backup.
func (b *Backup) Size(database, file wal.OID) int64 { return int64(len(b.Files[path(database, file)])) }

// Committed implements schema.Backup.
func (b *Backup) Committed(xid wal.XID) bool { return b.committed[xid] }
