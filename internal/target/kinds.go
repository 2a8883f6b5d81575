package target

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Kind is the stored name of a type of target.
type Kind string

// Definition is all that commands and records need to know about a kind.
type Definition struct {
	// Option is the name of the option that gives such a target, and Usage is its help.
	// Both are empty for a kind that takes no value.
	Option string
	Usage  string
	// Parse reads the option's value, which is not blank.
	Parse func(value string, with Modifiers) (Target, error)

	stored storedForm
}

// Modifiers are the options that go with a target's own.
type Modifiers struct {
	// Node and Since are the values of --node and --since.
	Node  repo.NodeName
	Since time.Time

	// ParseTime reads a time in the user's zone.
	ParseTime func(string) (time.Time, error)
}

// Kinds defines every kind of target that a user can ask for.
var Kinds = []Definition{
	{stored: formOf[Latest]()},
	{stored: formOf[Now]()},
	{stored: formOf[EndOfBackup]()},
	{
		stored: formOf[AtTime](),
		Option: "target-time",
		Usage:  "hold every transaction committed up to this `TIME`, and none after",
		Parse: func(value string, with Modifiers) (Target, error) {
			t, err := with.ParseTime(value)
			return AtTime{Time: t, Text: value}, err
		},
	},
	{
		stored: formOf[BeforeDrop](),
		Option: "before-drop",
		Usage:  "stop just before the loss of what has this `NAME` in the list of drops",
		Parse: func(value string, with Modifiers) (Target, error) {
			return BeforeDrop{Name: strings.TrimSpace(value), Since: with.Since, Node: with.Node}, nil
		},
	},
	{
		stored: formOf[BeforeXID](),
		Option: "before-xid",
		Usage:  "stop just before the transaction of this `XID`",
		Parse: func(value string, with Modifiers) (Target, error) {
			xid, err := wal.ParseXID(value)
			if err != nil {
				return nil, fmt.Errorf("%w; `tidemark drops` lists them", err)
			}
			return BeforeXID{XID: xid, Since: with.Since, Node: with.Node}, nil
		},
	},
	{
		stored: formOf[AtRestorePoint](),
		Option: "target-name",
		Usage:  "stop at the restore point of this `NAME`",
		Parse: func(value string, _ Modifiers) (Target, error) {
			return AtRestorePoint{Name: value}, nil
		},
	},
	{
		stored: formOf[BeforeLSN](),
		Option: "target-lsn",
		Usage:  "stop before this `LSN` of the node that --node names",
		Parse: func(value string, with Modifiers) (Target, error) {
			lsn, err := wal.ParseLSN(value)
			return BeforeLSN{LSN: lsn, Node: with.Node}, err
		},
	},
}

// storedForm reads the JSON of one kind.
type storedForm struct {
	kind   Kind
	decode func([]byte) (Target, error)
}

// formOf returns the stored form of the target type T.
func formOf[T Target]() storedForm {
	var zero T
	return storedForm{kind: zero.Kind(), decode: func(data []byte) (Target, error) {
		var t T
		err := json.Unmarshal(data, &t)
		return t, err
	}}
}

// Stored is a target as a record on disk has it.
type Stored struct {
	Kind  Kind            `json:"kind"`
	Value json.RawMessage `json:"value"`
}

// Store encodes a target of one of the Kinds.
func Store(t Target) (Stored, error) {
	if err := Check(t); err != nil {
		return Stored{}, err
	}
	value, err := json.Marshal(t)
	if err != nil {
		return Stored{}, err
	}
	stored := Stored{Kind: t.Kind(), Value: value}
	if _, err := stored.Target(); err != nil {
		return Stored{}, Unhandled(t)
	}
	return stored, nil
}

// Target decodes the target.
func (s Stored) Target() (Target, error) {
	for _, definition := range Kinds {
		if definition.stored.kind != s.Kind {
			continue
		}
		t, err := definition.stored.decode(s.Value)
		if err != nil {
			return nil, fmt.Errorf("the stored target is damaged: %w", err)
		}
		return t, t.Check()
	}
	return nil, fmt.Errorf("the stored target is of the kind %q, which this tidemark does not know; use the one that stored it", s.Kind)
}
