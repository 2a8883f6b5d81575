package repo

import (
	"bytes"
	"context"
	"fmt"
	"slices"
)

// This file lets wal-push and the agent check each other's WAL.

// ListWALWithin lists the objects that lie within a unit, by position.
func (s System) ListWALWithin(ctx context.Context, unit WALObject) ([]WALObject, error) {
	// A key's first two digits of position are the same for all of a unit.
	objects, err := s.listWAL(ctx, fmt.Sprintf("%08X/%08X/%02X", uint32(unit.Timeline), uint64(unit.Start)>>32, uint32(unit.Start)/uint32(maxUnit)))
	return slices.DeleteFunc(objects, func(o WALObject) bool { return o.Clip(unit.Range) != o.Range }), err
}

// HoldsWAL reports whether an object is known to be stored with just these bytes.
func (s System) HoldsWAL(ctx context.Context, o WALObject, chunks []Chunk) bool {
	stored, _, err := s.Repo.getPlain(ctx, s.WALKey(o), walKind.limit)
	if err != nil {
		return false
	}
	var plain []byte
	for _, c := range chunks {
		var ok bool
		if plain, ok = c.expand(plain[:0]); !ok {
			return false
		}
		if stored, ok = bytes.CutPrefix(stored, plain); !ok {
			return false
		}
	}
	return len(stored) == 0
}
