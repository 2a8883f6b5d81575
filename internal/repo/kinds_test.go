package repo

import (
	"errors"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	formationPrefix = "formations/default/"
	nodePrefix      = formationPrefix + "nodes/main/"
	systemPrefix    = nodePrefix + "7/"
)

func kindsMatching(key string) []*kind {
	in, name := splitKey(key)
	return slices.DeleteFunc(slices.Clone(kinds), func(k *kind) bool { return !k.matches(in, name) })
}

// object is a key with the limit that its accessor gives it, or zero if that gives none.
type object struct {
	key   string
	limit int
}

func objectOf[T any](r Record[T]) object { return object{r.key, r.limit} }

func TestEachAccessorMakesItsKeyOfExactlyOneKind(t *testing.T) {
	s := newSystem(t, new(storetest.Memory))
	pack := Pack{Backup: "B", Number: 3}
	const small, large = 1 << 20, 64 << 20
	tests := []struct {
		got, want object
		kind      *kind
	}{
		{object{markerKey, 0}, object{"tidemark.json", 0}, markerKind.kind},
		{object{spareKey, 0}, object{"tidemark.spare.json", 0}, spareKind.kind},
		{object{probeKey, 0}, object{"probe", 0}, probeKind.kind},
		{objectOf(s.Audits().Record("A")), object{formationPrefix + "audit/A", small}, auditKind.kind},
		{objectOf(s.Drills().Record("D")), object{formationPrefix + "drills/D", small}, drillKind.kind},
		{objectOf(s.Roll().Record("N")), object{formationPrefix + "roll/N", small}, rollKind.kind},
		{objectOf(s.KeptMoment("K")), object{formationPrefix + "kept/K", small}, keptKind.kind},
		{objectOf(s.Release("K")), object{formationPrefix + "released/K", small}, releaseKind.kind},
		{objectOf(Forks[int](s.Formation).Record("F")), object{formationPrefix + "forks/F", small}, forkKind.kind},
		{objectOf(s.Request()), object{formationPrefix + "request", small}, requestKind.kind},
		{objectOf(s.LeaseRenewal("T", 10)), object{formationPrefix + "renewals/main/T-0000000A", small}, renewalKind.kind},
		{objectOf(s.Arrival()), object{nodePrefix + "arrived", small}, arrivalKind.kind},
		{objectOf(s.Policy()), object{nodePrefix + "retention", small}, policyKind.kind},
		{objectOf(s.Lease()), object{nodePrefix + "lease", small}, leaseKind.kind},
		{objectOf(s.Retirement()), object{nodePrefix + "retired", small}, retirementKind.kind},
		{objectOf(s.Maintenance()), object{nodePrefix + "maintenance", small}, maintenanceKind.kind},
		{objectOf(s.Pauses().Record("P")), object{nodePrefix + "pauses/P", small}, pauseKind.kind},
		{objectOf(s.Info()), object{systemPrefix + "system", small}, systemInfoKind.kind},
		{object{s.HistoryKey(2), 0}, object{systemPrefix + "timelines/00000002", 0}, timelineKind.kind},
		{
			object{s.WALKey(WALObject{Timeline: 1, Range: wal.Range{Start: 2<<32 | 16, End: 2<<32 | 48}}), 0},
			object{systemPrefix + "wal/00000001/00000002/00000010-00000020", 0}, walKind.kind,
		},
		{objectOf(s.Break(Break{1, 2<<32 | 3})), object{systemPrefix + "breaks/00000001-00000002-00000003", small}, breakKind.kind},
		{
			objectOf(s.JournalPart(JournalRef{1, 2, 3, 4<<32 | 5})),
			object{systemPrefix + "journal/00000001-00000002-00000003-00000004-00000005", large}, journalKind.kind,
		},
		{
			objectOf(s.ChangeList(ChangeRef{1, wal.Range{Start: 2<<32 | 3, End: 4<<32 | 5}})),
			object{systemPrefix + "changes/00000001-00000002-00000003-00000004-00000005", large}, changesKind.kind,
		},
		{objectOf(s.listings().Record("L")), object{systemPrefix + "listings/L", small}, listingKind.kind},
		{objectOf(s.Backups().Record("B")), object{systemPrefix + "backups/B", small}, backupKind.kind},
		{objectOf(s.Memberships().Record("M")), object{systemPrefix + "rosters/M", small}, membershipKind.kind},
		{objectOf(s.Configurations().Record("C")), object{systemPrefix + "configurations/C", large}, configurationKind.kind},
		{objectOf(s.Trimmed().Record("B")), object{systemPrefix + "trimmed/B", small}, trimmedKind.kind},
		{objectOf(s.Holds().Record("H")), object{systemPrefix + "holds/H", small}, holdKind.kind},
		{objectOf(s.Failover(2)), object{systemPrefix + "failovers/00000002", small}, failoverKind.kind},
		{objectOf(s.Findings()), object{systemPrefix + "findings", large}, findingsKind.kind},
		{object{s.ManifestKey("B"), 0}, object{systemPrefix + "data/B/manifest", 0}, manifestKind.kind},
		{objectOf(s.SourceInfo("B")), object{systemPrefix + "data/B/facts", large}, sourceInfoKind.kind},
		{objectOf(s.Pending("B")), object{systemPrefix + "data/B/facts.pending", small}, pendingKind.kind},
		{object{s.PackKey(pack), 0}, object{systemPrefix + "data/B/000003", 0}, packKind.kind},
		{objectOf(s.Receipt(pack)), object{systemPrefix + "data/B/000003.receipt", large}, receiptKind.kind},
	}
	var covered []*kind
	for _, test := range tests {
		if test.got != test.want {
			t.Errorf("got %v, want %v", test.got, test.want)
		}
		if got := kindsMatching(test.got.key); !slices.Equal(got, []*kind{test.kind}) {
			t.Errorf("%s matches %d kinds, and should match %q alone", test.got.key, len(got), test.kind.name)
		}
		covered = append(covered, test.kind)
	}
	if !slices.Equal(covered, kinds) {
		t.Error("this test must have one case for each kind, in the table's order")
	}
}

func TestEachKeyOfTheFixturesIsOfExactlyOneKind(t *testing.T) {
	// No fixture has these: they come of a fault, of Citus, or of a repository of another size or store.
	// The promise lists have their fields. A new kind belongs in a new fixture, and not here.
	seen := []*kind{
		renewalKind.kind, retirementKind.kind, maintenanceKind.kind, pauseKind.kind, breakKind.kind, listingKind.kind,
		membershipKind.kind, failoverKind.kind, pendingKind.kind, receiptKind.kind,
	}
	for _, name := range []string{"format1/plain", "format1/encrypted", "format1-additions/kept-plain", "format1-additions/kept-encrypted"} {
		count := 0
		ok(t, fs.WalkDir(os.DirFS("../../integration/testdata/"+name), ".", func(key string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			count++
			got := kindsMatching(key)
			if len(got) != 1 {
				t.Errorf("%s matches %d kinds", key, len(got))
			}
			seen = append(seen, got...)
			return nil
		}))
		if count == 0 {
			t.Errorf("the repository %s is empty", name)
		}
	}
	for _, k := range kinds {
		if !slices.Contains(seen, k) {
			t.Errorf("no fixture has an object of the kind %q", k.name)
		}
	}
}

func TestEachRowMakesSense(t *testing.T) {
	for _, k := range kinds {
		if k.limit <= 0 || k.expiry == 0 {
			t.Errorf("%q lacks a limit or an expiry", k.name)
		}
		if (k.expiry == byAge) != (k.keptFor > 0) || k.expiry == byAge && !k.isFolder() {
			t.Errorf("%q: expiry by age takes a folder and keptFor", k.name)
		}
		plain := k.copying == copiedPlainly || k.remedy != "" || k.expiry == byAge
		if plain && (k.scope == inRepository || k.scope == inBackup) {
			t.Errorf("%q: only a formation's, node's or system's directory is copied, checked and expired by the table", k.name)
		}
	}
}

func TestMirroredAgreesWithFormat1(t *testing.T) {
	format1 := regexp.MustCompile(`^formations/[^/]+/(?:(?:audit|drills)/|nodes/[^/]+/(?:arrived$|retention$|pauses/|\d+/(?:system$|(?:timelines|wal|journal|backups|rosters|breaks|configurations)/|data/[^/]+/(?:\d+|manifest|facts)$)))`)
	prefixes := []string{"", "formations/", formationPrefix, nodePrefix, nodePrefix + "x/", systemPrefix, systemPrefix + "data/B/", "formations/nodes/nodes/7/"}
	words := strings.Fields(`/ x 7 000001 .receipt nodes/ data/ audit/ drills/ forks/ request renewals/ arrived retention lease
		retired maintenance pauses/ system timelines/ wal/ journal/ backups/ rosters/ breaks/ configurations/ holds/ failovers/
		findings manifest facts .pending tidemark.json probe`)
	rapid.Check(t, func(t *rapid.T) {
		tail := strings.Join(rapid.SliceOfN(rapid.SampledFrom(words), 0, 2).Draw(t, "tail"), "")
		for _, prefix := range prefixes {
			for _, word := range words {
				key := prefix + word + tail
				if Mirrored(key) != format1.MatchString(key) || len(kindsMatching(key)) > 1 {
					t.Fatalf("%s: Mirrored is %v, and it matches %d kinds", key, Mirrored(key), len(kindsMatching(key)))
				}
			}
		}
	})
}

func wantKeys(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func TestWhatMirrorsCopyPlainly(t *testing.T) {
	s := newSystem(t, new(storetest.Memory))
	var got []string
	for _, d := range []Directory{s.Formation.Directory(), s.Node.Directory(), s.Directory()} {
		got = slices.Concat(got, d.RecordsToCopy(), d.FoldersToCopy())
	}
	wantKeys(t, got, formationPrefix+"audit/", formationPrefix+"drills/", formationPrefix+"roll/", formationPrefix+"kept/", formationPrefix+"released/",
		nodePrefix+"arrived", nodePrefix+"pauses/", systemPrefix+"breaks/", systemPrefix+"rosters/", systemPrefix+"configurations/", systemPrefix+"trimmed/")
}

func TestWhatABackupNeeds(t *testing.T) {
	memory := new(storetest.Memory)
	s := newSystem(t, memory)
	ok(t, s.Info().Create(t.Context(), SystemInfo{Version: 17, SegmentSize: 1 << 20}))
	for _, folder := range []string{"timelines", "breaks", "rosters", "configurations", "holds", "failovers"} {
		set(t, memory, systemPrefix+folder+"/x", nil)
	}
	_, err := s.PutManifest(t.Context(), "B", []Pack{{Backup: "A", Size: 1}}, new(ManifestWriter))
	ok(t, err)
	got, err := s.Needs(t.Context(), Backup{ID: "B"})
	ok(t, err)
	wantKeys(t, got, "tidemark.json", "tidemark.spare.json", nodePrefix+"arrived", nodePrefix+"retention", nodePrefix+"lease",
		systemPrefix+"system", systemPrefix+"data/B/manifest", systemPrefix+"data/B/facts",
		systemPrefix+"timelines/x", systemPrefix+"breaks/x", systemPrefix+"rosters/x", systemPrefix+"data/A/000000")
}

func TestCheckRecords(t *testing.T) {
	memory := new(storetest.Memory)
	s := newSystem(t, memory)
	check := func() (got []string) {
		for _, d := range []Directory{s.Formation.Directory(), s.Node.Directory(), s.Directory()} {
			for _, problem := range d.CheckRecords(t.Context()) {
				var damage *DamageError
				if !errors.As(problem.Err, &damage) {
					t.Fatal(problem.Err)
				}
				got = append(got, damage.Key+": "+problem.Remedy)
			}
		}
		return got
	}
	wantKeys(t, check())
	ok(t, s.Policy().Set(t.Context(), Policy{Seconds: 60}))
	ok(t, s.Pauses().Record("sound").Set(t.Context(), Pause{}))
	wantKeys(t, check())

	// The first is impossible, the second has sound frames but the wrong type, and the rest have no frames.
	ok(t, s.Policy().Set(t.Context(), Policy{}))
	_, err := s.Repo.putPlain(t.Context(), s.Arrival().Key(), []byte(`{"time":1}`), store.Condition{})
	ok(t, err)
	for _, key := range []string{nodePrefix + "retired", nodePrefix + "maintenance", nodePrefix + "pauses/x", systemPrefix + "configurations/x"} {
		set(t, memory, key, []byte("junk"))
	}
	wantKeys(t, check(),
		nodePrefix+"arrived: mend it from a mirror, or delete it, and the node counts as having always belonged",
		nodePrefix+"retention: nothing expires until the node's agent is started with --retention, which writes it again",
		nodePrefix+"retired: if the node has left, `tidemark expire --retire main` writes it again",
		nodePrefix+"pauses/x: the next expiry deletes it",
		systemPrefix+"configurations/x: recoveries use the settings from before it, and say so")
}

func TestExpiryByAgeKeepsTheLastDrillOfEachSort(t *testing.T) {
	memory := new(storetest.Memory)
	s := newSystem(t, memory)
	now := time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)
	add := func(folder string, days int, suffix string) string {
		key := formationPrefix + folder + TimeName(now.AddDate(0, 0, -days)) + suffix
		set(t, memory, key, nil)
		return key
	}
	want := []string{add("audit/", 92, ""), add("audit/", 91, ""), add("drills/", 93, ""), add("drills/", 95, crossCheckSuffix)}
	add("audit/", 89, "")
	add("drills/", 91, "")
	add("drills/", 94, crossCheckSuffix)
	add("forks/", 200, "")
	got, err := s.Formation.Directory().ExpiredByAge(t.Context(), now)
	ok(t, err)
	wantKeys(t, got, want...)
}
