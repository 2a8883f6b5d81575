package restore

import (
	"errors"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestSiftFindsExactlyTheBadItems(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		items := r.Perm(r.IntN(300))
		bad := r.IntN(5)
		trials := 0
		rejected, err := sift(items, func(some []int) error {
			trials++
			if slices.ContainsFunc(some, func(item int) bool { return item < bad }) {
				return errors.New("bad")
			}
			return nil
		})
		good := slices.ContainsFunc(rejected, func(r rejection[int]) bool { return r.item >= bad })
		if err != nil || good || len(rejected) != min(bad, len(items)) || trials > 3+bad*(2*bits.Len(uint(len(items)))+1) {
			t.Fatalf("%d bad items of %d: %v, %v after %d trials", bad, len(items), rejected, err, trials)
		}
	}
}

func TestSiftKeepsAnItemThatNeedsALaterOne(t *testing.T) {
	try := func(some []string) error {
		if slices.Contains(some, "bad") || slices.Contains(some, "needy") && !slices.Contains(some, "needed") {
			return errors.New("no")
		}
		return nil
	}
	if rejected, err := sift([]string{"needy", "bad", "needed"}, try); err != nil || len(rejected) != 1 || rejected[0].item != "bad" {
		t.Errorf("got %v, %v", rejected, err)
	}
	if _, err := sift([]string{"a"}, func([]string) error { return errors.New("never") }); err == nil {
		t.Error("an item is blamed for a failure without it")
	}
}
