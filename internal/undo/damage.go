package undo

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file works out from the copies what happened to each table that holds rows.

// damage is what the transaction did to a table, or to all shards of a distributed one.
type damage struct {
	name      string
	ancestors []string
	// oid is zero for a distributed table, whose OID differs between the nodes.
	oid    wal.OID
	pieces []piece

	// droppedRows is how many rows it had, if it was dropped.
	droppedRows int64
}

// piece is a table, or one shard of one, in the copies of its node.
type piece struct {
	*copies
	// was is as before the transaction, and became as after it, or nil if it was dropped.
	was, became *table
}

// isRewritten reports whether the table has another file, as after TRUNCATE.
func (p piece) isRewritten() bool { return p.became != nil && p.became.File != p.was.File }

// hasChangedRows reports whether a table that survives may have other rows than before.
func (p piece) hasChangedRows() bool {
	return p.became != nil && p.was.Kind == plainTable && (p.isRewritten() || p.files[p.was.File] != nil)
}

// lostColumns returns the columns that the transaction dropped from a table that survives.
func lostColumns(was, became *table) []column {
	return slices.DeleteFunc(slices.Clone(was.columns), func(c column) bool {
		if became == nil {
			return true
		}
		_, survives := became.numbered(c.Number)
		return survives
	})
}

// was and became describe the table, through any one of its shards.
func (d *damage) was() *table    { return d.pieces[0].was }
func (d *damage) became() *table { return d.pieces[0].became }

func (d *damage) isDropped() bool       { return d.became() == nil }
func (d *damage) lostColumns() []column { return lostColumns(d.was(), d.became()) }
func (d *damage) hasChangedRows() bool  { return slices.ContainsFunc(d.pieces, piece.hasChangedRows) }

// isWhollyAffected reports whether all of the table's old rows are needed.
func (d *damage) isWhollyAffected() bool {
	return d.isDropped() || len(d.lostColumns()) > 0 || slices.ContainsFunc(d.pieces, piece.isRewritten)
}

// assess lists the damaged tables by name. A shard counts once, however many nodes have it.
func (u *undo) assess() error {
	byName := map[string]*damage{}
	shards := map[int64]bool{}
	for _, c := range u.copies {
		for _, oid := range slices.Sorted(maps.Keys(c.before.tables)) {
			p := piece{copies: c, was: c.before.tables[oid]}
			if c.after != nil {
				p.became = c.after.tables[oid]
			}
			// A distributed table's rows are in its shards.
			if p.was.Kind != plainTable && p.was.Kind != materializedView || p.was.distribution != nil {
				continue
			}
			d := &damage{name: p.was.Name, ancestors: p.was.Ancestors, oid: oid}
			if s := p.was.shard; s != nil {
				if shards[s.ID] {
					continue
				}
				shards[s.ID] = true
				d = &damage{name: s.Table, ancestors: s.Ancestors}
			} else if c.node.Name != u.node.Name {
				return fmt.Errorf("the transaction changed %s on node %s, and --source is node %s; give it that node's server", d.name, c.node.Name, u.node.Name)
			}
			if byName[d.name] == nil {
				byName[d.name] = d
			}
			byName[d.name].pieces = append(byName[d.name].pieces, p)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		if err := byName[name].checkWhole(); err != nil {
			return err
		}
		u.damage = append(u.damage, byName[name])
	}
	return u.checkDistributed(byName)
}

// checkWhole refuses a table of which the copies lack some rows.
func (d *damage) checkWhole() error {
	for _, p := range d.pieces {
		if !p.before.Part.Keeps(p.was.OID) {
			return refusef("the copy of node %s lacks the rows of %s", p.node.Name, p.was.Name)
		}
	}
	if s := d.was().shard; s != nil && d.isWhollyAffected() && len(d.pieces) != s.Count {
		return fmt.Errorf("the transaction is found on only %d of the %d shards of %s, as when Citus moves or splits one; nothing was changed, and `tidemark pitr` gives you the whole formation from before it",
			len(d.pieces), s.Count, d.name)
	}
	return nil
}

// checkDistributed refuses a distributed table that was dropped or altered if none of its shards was found.
func (u *undo) checkDistributed(found map[string]*damage) error {
	home := u.home()
	if home == nil || home.after == nil {
		return nil
	}
	for oid, t := range home.before.tables {
		became := home.after.tables[oid]
		if t.distribution != nil && t.Kind == plainTable && (became == nil || len(lostColumns(t, became)) > 0) && found[t.Name] == nil {
			return fmt.Errorf("no shard of %s is found in the transaction; nothing was changed, and `tidemark pitr` gives you the whole formation from before it", t.Name)
		}
	}
	return nil
}

// countDropped counts the rows of each dropped table.
func (u *undo) countDropped(ctx context.Context) error {
	for _, d := range u.damage {
		if !d.isDropped() || d.was().Kind != plainTable {
			continue
		}
		for _, p := range d.pieces {
			count, err := p.before.countRows(ctx, p.was, p.was.from())
			if err != nil {
				return fmt.Errorf("%s: %w", d.name, err)
			}
			d.droppedRows += count
		}
	}
	return nil
}

// home returns the copies of the live server's own node, or nil if it took no part.
func (u *undo) home() *copies {
	c, _ := first(u.copies, func(c *copies) bool { return c.node.Name == u.node.Name })
	return c
}
