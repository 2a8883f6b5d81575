package repo

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"
)

// This file has the code that goes by the table in kinds.go.

// kinds holds the table's rows in the order of their declaration.
var kinds []*kind

// kindOf is a row with the type of its records, so that an accessor cannot give another.
type kindOf[T any] struct{ *kind }

// checkFunc returns an error for each of a kind's records in a directory that cannot be
// read. A record that is absent is no error.
type checkFunc func(context.Context, Directory) []error

// declare adds a row to the table.
func declare[T any](k kind) kindOf[T] {
	typed := kindOf[T]{&k}
	k.check = typed.checkAll
	kinds = append(kinds, &k)
	return typed
}

// key is the key of the kind's one object in a directory, or the prefix of its folder.
func (k *kind) key(d Directory) string { return d.prefix + k.name }

func (k *kind) isFolder() bool { return strings.HasSuffix(k.name, "/") }

func (k kindOf[T]) record(d Directory) Record[T] { return Record[T]{d.repo, k.key(d), k.limit} }

func (k kindOf[T]) folder(d Directory) Folder[T] { return Folder[T]{d.repo, k.key(d), k.limit} }

// validator is a record that can be well-formed JSON and still be impossible.
type validator interface{ validate(key string) error }

// checkAll is the kind's checkFunc.
func (k kindOf[T]) checkAll(ctx context.Context, d Directory) []error {
	var entries []Entry[T]
	var err error
	if k.isFolder() {
		entries, err = k.folder(d).All(ctx)
	} else {
		entry := Entry[T]{Key: k.key(d)}
		entry.Value, entry.Damage = k.record(d).Need(ctx)
		entries = append(entries, entry)
	}
	errs := []error{err}
	for _, entry := range entries {
		if v, ok := any(entry.Value).(validator); ok && entry.Damage == nil {
			entry.Damage = v.validate(entry.Key)
		}
		errs = append(errs, entry.Damage)
	}
	return slices.DeleteFunc(errs, func(err error) bool { return err == nil || IsMissing(err) })
}

// splitKey returns the scope that a key lies in, and its name within that scope's directory.
func splitKey(key string) (scope, string) {
	match := scopePattern.FindStringSubmatch(key)
	in := inRepository
	for _, group := range match[1:] {
		if group != "" {
			in++
		}
	}
	return in, key[len(match[0]):]
}

// matches reports whether a key, as splitKey divides it, is of this kind.
func (k *kind) matches(in scope, name string) bool {
	switch {
	case in != k.scope:
		return false
	case k.isFolder():
		return strings.HasPrefix(name, k.name)
	case k.numbered:
		rest := strings.TrimLeft(name, "0123456789")
		return rest != name && rest == k.name
	}
	return name == k.name
}

// findKind returns the kind of a key, or nil if this version does not know the key.
func findKind(key string) *kind {
	in, name := splitKey(key)
	for _, k := range kinds {
		if k.matches(in, name) {
			return k
		}
	}
	return nil
}

// Mirrored reports whether an object is part of the archive, and so is the same in every
// copy. The other objects say what is going on in one copy.
func Mirrored(key string) bool {
	k := findKind(key)
	return k != nil && (k.copying == copiedPlainly || k.copying == copiedSpecially)
}

// Directory is where a formation, a node or a system keeps its own objects. It does not
// include the directories within it: a node's has nothing of the node's systems.
type Directory struct {
	repo   *Repo
	scope  scope
	prefix string
	node   NodeName // It is empty above a node.
}

func (r *Repo) directory() Directory { return Directory{repo: r, scope: inRepository} }

// Directory returns the formation's own directory.
func (f Formation) Directory() Directory { return Directory{f.Repo, inFormation, f.dir(), ""} }

// Directory returns the node's own directory.
func (n Node) Directory() Directory { return Directory{n.Repo, inNode, n.dir(), n.Name} }

// Directory returns the system's own directory.
func (s System) Directory() Directory { return Directory{s.Repo, inSystem, s.dir(), s.Name} }

func (s System) backupDirectory(id BackupID) Directory {
	return Directory{s.Repo, inBackup, s.dir() + dataDir + string(id) + "/", s.Name}
}

// kinds returns the kinds that live in the directory.
func (d Directory) kinds() []*kind {
	return slices.DeleteFunc(slices.Clone(kinds), func(k *kind) bool { return k.scope != d.scope })
}

// keys returns the keys of the wanted kinds that are single records, and the prefixes of
// those that are folders.
func (d Directory) keys(wanted func(*kind) bool) (records, folders []string) {
	for _, k := range d.kinds() {
		switch {
		case !wanted(k):
		case k.isFolder():
			folders = append(folders, k.key(d))
		default:
			records = append(records, k.key(d))
		}
	}
	return records, folders
}

func isCopiedPlainly(k *kind) bool { return k.copying == copiedPlainly }

// RecordsToCopy returns the keys of the single records that a mirror takes as they are.
// They need not exist.
func (d Directory) RecordsToCopy() []string {
	records, _ := d.keys(isCopiedPlainly)
	return records
}

// FoldersToCopy returns the prefixes of the folders whose records a mirror takes as they are.
func (d Directory) FoldersToCopy() []string {
	_, folders := d.keys(isCopiedPlainly)
	return folders
}

// RecordProblem is a record or folder that could not be read.
type RecordProblem struct {
	// Err is a DamageError, or else a failure of the store.
	Err error
	// Remedy tells the user what to do if it is damage.
	Remedy string
}

// CheckRecords reads the directory's optional records, whose damage loses no moment and
// would otherwise go unnoticed.
func (d Directory) CheckRecords(ctx context.Context) []RecordProblem {
	var problems []RecordProblem
	for _, k := range d.kinds() {
		if k.remedy == "" {
			continue
		}
		for _, err := range k.check(ctx, d) {
			problems = append(problems, RecordProblem{err, strings.ReplaceAll(k.remedy, "{node}", string(d.node))})
		}
	}
	return problems
}

// ExpiredByAge returns the keys of the directory's records that are too old to keep.
func (d Directory) ExpiredByAge(ctx context.Context, now time.Time) ([]string, error) {
	var expired []string
	var failures error
	for _, k := range d.kinds() {
		if k.expiry != byAge {
			continue
		}
		// Only the names are read, so the records' type does not matter.
		keys, err := kindOf[any]{k}.folder(d).KeysBefore(ctx, now.Add(-k.keptFor))
		failures = errors.Join(failures, err)
		if k.keepsLastOfEach != nil {
			keys = allButLastOfEach(keys, k.keepsLastOfEach)
		}
		expired = append(expired, keys...)
	}
	if failures != nil {
		return nil, failures
	}
	return expired, nil
}

// allButLastOfEach returns the keys in reverse order, without the last of each group.
func allButLastOfEach(keys []string, group func(key string) bool) []string {
	var rest []string
	seen := map[bool]bool{}
	for _, key := range slices.Backward(keys) {
		if seen[group(key)] {
			rest = append(rest, key)
		}
		seen[group(key)] = true
	}
	return rest
}
