package pgconf

import (
	"slices"
	"time"
)

// CapturedPath is where a backup keeps its Captured, among the files of the
// data directory.
const CapturedPath = ".tidemark/configuration.json"

// Captured is a source's configuration as the running server had it, wherever
// its files were. Any part may be missing if the role could not read it.
type Captured struct {
	Settings []Setting `json:"settings,omitempty"`
	Reach    Reach     `json:"reach,omitempty"`
	// Loaded is when the server had last read its files, on its own clock.
	Loaded time.Time `json:"loaded,omitzero"`

	HBA   []byte `json:"hba,omitempty"`
	Ident []byte `json:"ident,omitempty"`
	CA    []byte `json:"ssl_ca,omitempty"`
	CRL   []byte `json:"ssl_crl,omitempty"`
	// CRLDir has the files of ssl_crl_dir. It is empty, and not nil, for one without any.
	CRLDir map[string][]byte `json:"ssl_crl_dir,omitzero"`

	// Slots are the replication slots other than Tidemark's. No backup has their state.
	Slots []Slot `json:"slots,omitempty"`
	// Locales are those that the databases need.
	Locales []string `json:"locales,omitempty"`
	// Databases are only captured with a backup.
	Databases []Database `json:"databases,omitempty"`

	// Problems are faults in the configuration that would keep the server from starting again.
	Problems []string `json:"problems,omitempty"`
}

// Reach is how much of the settings a role could see. The first release left it zero.
type Reach int

// These are the values of Reach, from the least to the most.
const (
	PublicSettings Reach = 1 + iota // the settings in force that any role may see
	AllSettings                     // all settings that are in force
	AllFiles                        // those, and the settings of libraries that are not loaded
)

// Slot is a replication slot.
type Slot struct {
	Name    string `json:"name"`
	Logical bool   `json:"logical,omitempty"`
}

// Database is what a database needs of its host.
type Database struct {
	Name          string    `json:"name"`
	Locales       []string  `json:"locales,omitempty"`
	ColumnLocales []string  `json:"column_locales,omitempty"`
	Libraries     []Library `json:"libraries,omitempty"`
}

// Library is a file with the code of a database's functions.
type Library struct {
	File      string `json:"file"`
	Extension string `json:"extension,omitempty"`
}

// Get returns a setting.
func (c Captured) Get(name string) (Setting, bool) {
	at := slices.IndexFunc(c.Settings, func(s Setting) bool { return s.Name == name })
	if at < 0 {
		return Setting{}, false
	}
	return c.Settings[at], true
}

// Complete adds to a tree the captured settings that the server had from somewhere other than the tree's
// files.
func (c Captured) Complete(t *Tree) {
	// A role that cannot see where a value is from may be seeing one from a lost file.
	doubtful := c.Reach == PublicSettings && slices.ContainsFunc(t.Dropped, func(i Include) bool { return !i.Optional })
	for _, s := range c.Settings {
		_, have := t.Get(s.Name)
		if ValidName(s.Name) && (s.Outside || doubtful || !have) {
			t.Adopt(s)
		}
	}
}

// Advance applies to a tree the changes in the server's settings between this capture and a later one.
func (c Captured) Advance(t *Tree, later Captured) {
	for _, s := range later.Settings {
		before, had := c.Get(s.Name)
		if ValidName(s.Name) && (!had || before.Value != s.Value) {
			t.Adopt(s)
		}
	}
	// If the later capture could see less, a setting that it lacks may not have been reset.
	if later.Reach < c.Reach || c.Reach == 0 && later.Reach < AllFiles {
		return
	}
	for _, s := range c.Settings {
		if _, has := later.Get(s.Name); !has {
			t.Unset(s.Name)
		}
	}
}
