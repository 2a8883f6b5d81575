package restore

import (
	"maps"
	"slices"
)

// rejection is an item that does not work beside the others, and why.
type rejection[T any] struct {
	item   T
	reason error
}

// sift finds the items that must be left out for try to succeed, by bisection. It needs no understanding of
// the failures, and the number of trials for each such item grows with the logarithm of the number of items.
// It returns an error only if try fails even with no items.
func sift[T any](items []T, try func([]T) error) ([]rejection[T], error) {
	if try(items) == nil {
		return nil, nil
	}
	if err := try(nil); err != nil {
		return nil, err
	}
	taken := make([]bool, len(items))
	reasons := map[int]error{}
	// take tries the items in [from, to) beside those already taken, and halves the range if that fails.
	var take func(from, to int)
	take = func(from, to int) {
		var trial []T
		for i, item := range items {
			if taken[i] || from <= i && i < to {
				trial = append(trial, item)
			}
		}
		err := try(trial)
		switch {
		case err == nil:
			for i := from; i < to; i++ {
				taken[i] = true
				delete(reasons, i)
			}
		case to-from == 1:
			reasons[from] = err
		default:
			take(from, (from+to)/2)
			take((from+to)/2, to)
		}
	}
	if len(items) > 0 {
		take(0, len(items))
	}
	// An item may need one that comes after it.
	for _, i := range slices.Backward(slices.Sorted(maps.Keys(reasons))) {
		take(i, i+1)
	}
	var rejected []rejection[T]
	for _, i := range slices.Sorted(maps.Keys(reasons)) {
		rejected = append(rejected, rejection[T]{items[i], reasons[i]})
	}
	return rejected, nil
}
