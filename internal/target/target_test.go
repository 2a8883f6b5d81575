package target

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"
)

var moment = time.Date(2020, 1, 2, 3, 4, 5, 678901000, time.UTC)

func TestEveryKindIsStoredAndReadBack(t *testing.T) {
	// Records on disk have these forms, so they must not change.
	forms := map[Target]string{
		Latest{}: `{"kind":"latest","value":{}}`,
		Now{}:    `{"kind":"now","value":{}}`,

		AtTime{Time: moment, Text: "today"}: `{"kind":"time","value":{"time":"2020-01-02T03:04:05.678901Z","text":"today"}}`,
		AtRestorePoint{Name: "release"}:     `{"kind":"restore-point","value":{"name":"release"}}`,

		BeforeLSN{LSN: 1<<32 | 16, Node: "a", OthersAt: moment}: `{"kind":"lsn","value":{"lsn":"1/10","node":"a","others_at":"2020-01-02T03:04:05.678901Z"}}`,
		BeforeDrop{Name: "orders", Since: moment, Node: "a"}:    `{"kind":"drop","value":{"name":"orders","since":"2020-01-02T03:04:05.678901Z","node":"a"}}`,
		EndOfBackup{ID: "b"}:                          `{"kind":"backup","value":{"id":"b"}}`,
		BeforeXID{XID: 750, Since: moment, Node: "a"}: `{"kind":"xid","value":{"xid":750,"since":"2020-01-02T03:04:05.678901Z","node":"a"}}`,
	}
	tested := map[Kind]bool{}
	for want, form := range forms {
		tested[want.Kind()] = true
		stored, err := Store(want)
		if err != nil {
			t.Fatal(err)
		}
		if data, err := json.Marshal(stored); err != nil || string(data) != form {
			t.Errorf("%v is stored as %s, %v; want %s", want, data, err, form)
		}
		if got, err := read(t, form); err != nil || got != want {
			t.Errorf("%s is read as %#v, %v; want %#v", form, got, err, want)
		}
	}
	if len(tested) != len(Kinds) {
		t.Errorf("%d of %d kinds are tested", len(tested), len(Kinds))
	}
}

func read(t *testing.T, form string) (Target, error) {
	t.Helper()
	var stored Stored
	if err := json.Unmarshal([]byte(form), &stored); err != nil {
		t.Fatal(err)
	}
	return stored.Target()
}

func TestABadRecordIsAnError(t *testing.T) {
	for form, want := range map[string]string{
		`{}`:                                    "does not know",
		`{"kind":"eclipse","value":{}}`:         `of the kind "eclipse"`,
		`{"kind":"latest"}`:                     "damaged",
		`{"kind":"time","value":{"time":7}}`:    "damaged",
		`{"kind":"time","value":{"other":"x"}}`: "has no time",
	} {
		if _, err := read(t, form); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", form, err, want)
		}
	}
}

// unlisted is a target without a row in Kinds.
type unlisted struct{ Latest }

func (unlisted) Kind() Kind { return "unlisted" }

func TestWhatCannotBeReadBackIsNotStored(t *testing.T) {
	for _, bad := range []Target{nil, AtTime{Text: "today"}, AtRestorePoint{}, BeforeLSN{Node: "a"}, BeforeDrop{Node: "a"}, BeforeXID{Node: "a"}, unlisted{}} {
		if stored, err := Store(bad); err == nil {
			t.Errorf("%#v is stored as %v", bad, stored)
		}
	}
}

func TestParse(t *testing.T) {
	with := Modifiers{Node: "a", Since: moment.Add(-time.Hour), ParseTime: func(text string) (time.Time, error) {
		if text != "today" {
			return time.Time{}, errors.New("not a time")
		}
		return moment, nil
	}}
	for _, c := range []struct {
		option, value string
		want          Target // nil for an error
	}{
		{"target-time", "today", AtTime{Time: moment, Text: "today"}},
		{"target-time", "never", nil},
		{"target-name", " spaces count ", AtRestorePoint{Name: " spaces count "}},
		{"target-lsn", "1/10", BeforeLSN{LSN: 1<<32 | 16, Node: "a"}},
		{"target-lsn", "110", nil},
		{"before-drop", " orders ", BeforeDrop{Name: "orders", Since: with.Since, Node: "a"}},
		{"before-xid", "750", BeforeXID{XID: 750, Since: with.Since, Node: "a"}},
		{"before-xid", "4294968046", BeforeXID{XID: 750, Since: with.Since, Node: "a"}},
		{"before-xid", "2", nil},
		{"before-xid", "orders", nil},
	} {
		i := slices.IndexFunc(Kinds, func(d Definition) bool { return d.Option == c.option })
		if i < 0 {
			t.Fatalf("there is no option --%s", c.option)
		}
		got, err := Kinds[i].Parse(c.value, with)
		if (err != nil) != (c.want == nil) || err == nil && (got != c.want || got.Kind() != Kinds[i].stored.kind) {
			t.Errorf("--%s %q: got %#v, %v; want %#v", c.option, c.value, got, err, c.want)
		}
	}
}

func TestStampIsInUTCToTheMicrosecond(t *testing.T) {
	if got := Stamp(moment.In(time.FixedZone("", 3600))); got != "2020-01-02T03:04:05.678901Z" {
		t.Errorf("got %s", got)
	}
}
