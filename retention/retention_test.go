package retention_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/retention"
)

var seeds = flag.Uint64("seeds", 8, "how many histories to simulate")

var errCrash = errors.New("crash")

// expireChecked runs a dry run and then an expiry, and checks both.
func (w *world) expireChecked() {
	before := w.look(w.memory)
	planned, err := w.expire(w.memory, true)
	if w.ok(err); !slices.Equal(before.keys, w.memory.Keys()) {
		w.Fatal("a dry run changed the repository")
	}
	done, err := w.expire(w.memory, false)
	w.ok(err)
	if !slices.EqualFunc(planned, done, func(a, b retention.Report) bool {
		return slices.Equal(a.Backups, b.Backups) && a.Objects == b.Objects && a.Bytes == b.Bytes
	}) {
		w.Fatalf("the dry run reported\n%+v\nand the expiry\n%+v", planned, done)
	}
	after := w.look(w.memory)
	w.checkNothingLost(before, after)
	w.checkNothingSpare(after, done)
}

func TestMonthsOfExpiry(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			w := newWorld(t, []repo.NodeName{"worker1", "worker10", "coordinator"}[:1+seed%3]...)
			failingUntil := make([]int, len(w.nodes))
			for i := range 150 {
				w.advance()
				for j, n := range w.nodes {
					if n.stopped || (i+j)%2 != 0 {
						continue
					}
					b := w.backUp(n, random.IntN(4), i < failingUntil[j])
					if luck := random.IntN(20); b != nil && luck == 0 {
						w.keep(b, 30*day)
					} else if b != nil && luck == 1 {
						w.hold(b, 14*day)
					}
				}
				if random.IntN(4) == 0 {
					w.expireChecked()
				}
				j := random.IntN(len(w.nodes))
				switch n, luck := w.nodes[j], random.IntN(70); {
				case n.stopped:
				case luck < 2:
					failingUntil[j] = i + 24
				case luck < 4:
					w.branch(n, 0)
				case luck < 6:
					w.branch(n, 1+random.IntN(8))
				case luck == 6:
					w.initdb(n)
				case luck == 7:
					w.pause(40 * day)
				case luck == 8 && j > 0:
					w.retire(n)
				}
			}
		})
	}
}

// eventful has something of every kind to expire.
func eventful(t *testing.T) *world {
	w := newWorld(t, "worker1", "worker10")
	w.days(1)
	w.branch(w.nodes[0], 0)
	w.days(1)
	w.initdb(w.nodes[0])
	w.retire(w.nodes[1])
	w.days(1)
	w.keep(w.nodes[0].backups[2], 30*day)
	w.days(2)
	w.branch(w.nodes[0], 1)
	w.days(12)
	return w
}

func TestExpiryKilledAtEveryOperation(t *testing.T) {
	w := eventful(t)
	// A timeline's last page goes in the run after its WAL.
	finish := func(m *storetest.Memory) []string {
		for range 2 {
			_, err := w.expire(m, false)
			w.ok(err)
		}
		return slices.DeleteFunc(m.Keys(), func(key string) bool { return strings.Contains(key, "/audit/") })
	}
	before, want := w.look(w.memory), finish(w.memory.Clone())
	checked := map[string]bool{}
	for limit := int64(0); ; limit++ {
		var count atomic.Int64
		m := w.memory.Clone()
		_, err := w.expire(&storetest.Faulty{Store: m, Before: func(context.Context, storetest.Op) error {
			if count.Add(1) > limit {
				return errCrash
			}
			return nil
		}}, false)
		if count.Load() <= limit {
			w.ok(err)
			break
		} else if !errors.Is(err, errCrash) {
			t.Fatalf("operation %d failed, and expiry returned %v", limit, err)
		}
		if state := strings.Join(m.Keys(), " "); !checked[state] {
			checked[state] = true
			w.checkNothingLost(before, w.look(m))
			if got := finish(m); !slices.Equal(got, want) {
				t.Fatalf("killed at operation %d, a rerun leaves %d objects, not %d; too many: %v", limit, len(got), len(want),
					slices.DeleteFunc(slices.Clone(got), func(key string) bool { return slices.Contains(want, key) }))
			}
		}
	}
	if len(checked) < 50 {
		t.Errorf("only %d states were reached", len(checked))
	}
}

func TestAFailingListingDeletesNothing(t *testing.T) {
	w := newWorld(t, "main")
	w.days(14)
	before := w.memory.Keys()
	for _, dir := range []string{"/nodes/", "/main/", "/backups/", "/journal/", "/wal/", "/data/", "/holds/", "/pauses/", "/rosters/"} {
		_, err := w.expire(&storetest.Faulty{Store: w.memory, After: func(_ context.Context, op storetest.Op) error {
			if strings.HasSuffix(op.Key, dir) {
				return errCrash
			}
			return nil
		}}, false)
		if !errors.Is(err, errCrash) || !slices.Equal(before, w.memory.Keys()) {
			t.Fatalf("with %s failing: error %v, %d of %d objects left", dir, err, len(w.memory.Keys()), len(before))
		}
	}
}

func TestABackupThatLacksAPackIsNotReliedOn(t *testing.T) {
	w := newWorld(t, "main")
	w.days(14)
	sound, broken := w.nodes[0].backups[2], w.nodes[0].backups[3]
	w.ok(w.memory.Delete(t.Context(), broken.keys[2:3]))
	_, err := w.expire(w.memory, false)
	if w.ok(err); !w.look(w.memory).has(append(sound.keys, sound.record().Key())...) {
		t.Error("the last sound backup before the window was expired")
	}
}

func TestAHoldTakenJustAsTheRecordGoesKeepsTheData(t *testing.T) {
	w := newWorld(t, "main")
	w.days(14)
	b := w.nodes[0].backups[1]
	_, err := w.expire(&storetest.Faulty{Store: w.memory, Before: func(_ context.Context, op storetest.Op) error {
		if op == (storetest.Op{Method: "Delete", Key: b.record().Key()}) {
			w.hold(b, 0)
		}
		return nil
	}}, false)
	w.ok(err)
	n := w.nodes[0]
	needs := b.WAL
	needs.End = n.lsn
	if v := w.look(w.memory); b.heldUntil.IsZero() || !v.has(b.keys...) || !v.holdsWAL(n.system, n.history, needs) {
		t.Error("data that a recovery holds was deleted")
	}
}

func TestNodesKeepTheirLastCommonMoment(t *testing.T) {
	w := newWorld(t, "worker1", "worker10")
	w.days(3)
	last := w.now
	w.nodes[1].stopped = true
	w.days(25)
	_, err := w.expire(w.memory, false)
	if w.ok(err); !w.look(w.memory).Window(nil).Contains(last) {
		t.Errorf("the formation can no longer be recovered to %s, when one of its agents stopped", last)
	}
}

func TestAClockJumpDoesNotExpireARetiredNode(t *testing.T) {
	w := newWorld(t, "worker1", "worker10")
	w.days(12)
	w.retire(w.nodes[1])
	w.pause(40 * day)
	w.days(1)
	w.expireChecked()
	w.days(11)
	w.expireChecked()
	if _, err := w.look(w.memory).Node("worker10"); err == nil {
		t.Error("the retired node outlived the window")
	}
}
