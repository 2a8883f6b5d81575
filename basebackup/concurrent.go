package basebackup

import (
	"cmp"
	"sync"
)

// Most of a small backup's time is spent waiting for the store, so steps that do not depend on each
// other run at once.

// all runs steps at once, and returns the error of the first in their order that failed. A step's
// failure does not cancel the others, so it is always the same error that the user sees.
func all(steps ...func() error) error {
	errs := make([]error, len(steps))
	var running sync.WaitGroup
	for i, step := range steps {
		running.Go(func() { errs[i] = step() })
	}
	running.Wait()
	return cmp.Or(errs...)
}

// inBackground starts a step, and returns a function that waits for its result.
func inBackground[T any](step func() (T, error)) func() (T, error) {
	result := sync.OnceValues(step)
	go result() //nolint:errcheck // the caller asks for the result
	return result
}
