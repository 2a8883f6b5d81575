// Package store is the storage interface under a repository, with the
// directory store and the wrappers that every back end shares.
package store

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// Store holds objects under slash-separated keys. It is safe for concurrent
// use and strongly consistent: a call sees every write that returned before it.
type Store interface {
	// Get returns a whole object, or ErrTooLarge if it exceeds limit bytes.
	Get(ctx context.Context, key string, limit int64) ([]byte, Version, error)

	// ReadAt fills buf from offset off. With an error, the first n bytes are
	// still good, so that a caller can resume. An object that ends too early
	// gives ErrShort.
	ReadAt(ctx context.Context, key string, buf []byte, off int64) (n int, err error)

	// Put stores an object whole or not at all, and returns once it is
	// durable. It gives ErrConflict when cond does not hold, and does not use
	// data after it returns.
	Put(ctx context.Context, key string, data []byte, cond Condition) (Version, error)

	// List returns every object whose key has the prefix, sorted by key, or an
	// error: never a part of the list.
	List(ctx context.Context, prefix string) ([]Object, error)

	// Dirs returns the sorted names of the directories directly under dir,
	// which is empty or ends in a slash. Each has some object below it.
	Dirs(ctx context.Context, dir string) ([]string, error)

	// Delete removes objects. A key that does not exist is no error. If the store
	// keeps some under a lock, it removes the rest and returns a LockedError.
	Delete(ctx context.Context, keys []string) error

	// Versioning is nil for a kind of store that never keeps earlier versions.
	Versioning() Versioning

	// Clock is the store's own clock, as far as its answers have revealed it.
	Clock() *Clock

	// String is the store's location, without credentials.
	String() string
}

// Stepwise is a Store whose listings and deletes take many requests. Each of those
// needs a deadline and retries of its own, or a long call could never end.
type Stepwise interface {
	// InSteps returns the store with every request of List, Dirs and Delete made by step.
	InSteps(step Step) Store
}

// Step makes one request, which deletes a number of objects or none.
type Step func(ctx context.Context, what string, deletes int, request func(context.Context) error) error

// Once is the Step that makes one attempt.
func Once(ctx context.Context, _ string, _ int, request func(context.Context) error) error {
	return request(ctx)
}

// Object is an entry of a listing.
type Object struct {
	Key      string
	Size     int64
	Modified time.Time
}

// Version identifies the content an object had when it was read or written.
type Version string

// Condition restricts a Put. The zero value always holds.
type Condition struct {
	// Absent requires that no object has the key.
	Absent bool
	// Match requires that the object still has this version. Some stores also accept the write if the
	// object is gone.
	Match Version
}

// Unchanged is the condition that an object is as it was read: of that version,
// or still absent if it had none.
func Unchanged(v Version) Condition { return Condition{Absent: v == "", Match: v} }

// These errors are final: repeating the call gives the same answer.
var (
	ErrNotFound = errors.New("no such object")
	ErrConflict = errors.New("the object was written by someone else")
	ErrDenied   = errors.New("access denied")
	ErrTooLarge = errors.New("the object is larger than its kind may be")
	ErrShort    = errors.New("the object is shorter than expected")

	ErrCondition = errors.New("the store refuses a conditional write although its condition holds")
)

// ErrNoCredentials means that a request was not sent, for want of credentials.
var ErrNoCredentials = errors.New("cannot renew the credentials")

// LockedError names objects that the store will not delete yet.
type LockedError struct{ Keys []string }

func (e *LockedError) Error() string {
	return fmt.Sprintf("the store keeps %s and %d more under a lock", e.Keys[0], len(e.Keys)-1)
}

// Locked splits an error of Delete into the keys that are locked, and any other failure.
func Locked(err error) ([]string, error) {
	var locked *LockedError
	if errors.As(err, &locked) {
		return locked.Keys, nil
	}
	return nil, err
}

type transientError struct{ error }

func (e transientError) Unwrap() error { return e.error }

// Transient marks an error that may go away when the call is repeated.
func Transient(err error) error { return transientError{err} }

// IsTransient reports whether err was marked by Transient.
func IsTransient(err error) bool {
	var t transientError
	return errors.As(err, &t)
}
