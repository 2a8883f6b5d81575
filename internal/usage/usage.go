// Package usage marks the errors that are mistakes in the options, for which the
// command exits with status 2.
package usage

import "fmt"

// Error is a mistake in the options. Nothing has been changed.
type Error struct {
	Err error
}

func (e *Error) Error() string { return e.Err.Error() }

func (e *Error) Unwrap() error { return e.Err }

// Errorf returns an Error with a message.
func Errorf(format string, args ...any) error {
	return &Error{Err: fmt.Errorf(format, args...)}
}

// Option returns an Error about the value of one option, or nil if err is nil.
func Option(name string, err error) error {
	if err == nil {
		return nil
	}
	return Errorf("--%s: %w", name, err)
}
