package stored

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema/schematest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func TestCatalogsAtAnyStopAreThoseThatTheServerHad(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a := newArchived(t)
		s := a.server
		var root schematest.Class
		s.Run(func(tx *schematest.Tx) {
			tx.CreateCatalog(wal.DependCatalog, "pg_depend")
			root = tx.Table("root")
		})
		// Each of the tables depends on the root.
		var tables []schematest.Class
		change := func(tx *schematest.Tx) {
			switch kind := rapid.IntRange(0, 3).Draw(t, "kind"); {
			case kind == 0 || len(tables) == 0:
				table := tx.Table(fmt.Sprint("t", tx.XID))
				tx.Depend(table, 'a', root)
				tables = append(tables, table)
			case kind == 1:
				tables[0] = tx.Truncate(tables[0])
			case kind == 2:
				tx.Drop(tables[0])
				tx.DropDependency(tables[0], root)
				tables = tables[1:]
			default:
				tx.InsertRows(root, 0, 5)
			}
			// What follows is in another object, which is fetched only if it is needed.
			if rapid.IntRange(0, 9).Draw(t, "switch") == 9 {
				s.Switch()
			}
		}

		s.Run(change)
		files := s.Backup()
		s.Run(change)
		backup := a.store(files.Files, files.At)
		for range rapid.IntRange(0, 5).Draw(t, "before") {
			s.Run(change)
		}
		stop := s.End()
		want := map[wal.OID]string{}
		for _, table := range tables {
			want[table.OID] = fmt.Sprint(table.Name, []wal.OID{table.File})
		}
		s.Run(change)

		tracker, err := CatalogsAt(t.Context(), a.ship(rapid.IntRange(1, 6).Draw(t, "records per span")), backup, stop)
		a.Must(err)
		d := tracker.Databases()[0]
		got := map[wal.OID]string{}
		for _, dependency := range d.Dependencies {
			if r := d.Relations[dependency.Object.OID]; r != nil {
				got[r.OID] = fmt.Sprint(r.Name, r.Files)
			}
		}
		if !maps.Equal(got, want) || len(d.Relations) != len(want)+2 {
			t.Fatalf("got %v of the relations %v, want %v", got, slices.Collect(maps.Keys(d.Relations)), want)
		}
	})
}

func TestCatalogsAtRefusesADamagedBackup(t *testing.T) {
	a := newArchived(t)
	files := a.server.Backup()
	backup := a.store(files.Files, files.At)
	branch := a.ship(1)
	a.Corrupt(a.key("/manifest"))
	if _, err := CatalogsAt(t.Context(), branch, backup, backup.WAL.End); !errors.Is(err, repo.ErrDamaged) {
		t.Errorf("got %v", err)
	}
}
