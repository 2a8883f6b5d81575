package restore

import "testing"

func TestPortOfAStartingServerIsNotDrawnAgain(t *testing.T) {
	first, err := reserve(t.Context(), 0)
	if err != nil {
		t.Fatal(err)
	}
	defer first.release()
	first.handOver()
	next := first.port - 1
	second, err := reserveFrom(t.Context(), 0, func() int { next++; return next })
	if err != nil || second.port == first.port {
		t.Fatalf("after port %d: %+v, %v", first.port, second, err)
	}
	second.release()
}
