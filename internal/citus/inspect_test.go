package citus

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// backend stands for a server in single-user mode that gives some answers in turn.
type backend struct{ answers, asked []string }

func (b *backend) run(statements ...string) (out []byte, _ error) {
	for _, statement := range statements {
		out = fmt.Appendf(out, "tidemark_result = \"%x\"\n", b.answers[len(b.asked)])
		b.asked = append(b.asked, statement)
	}
	return out, nil
}

func TestInspect(t *testing.T) {
	const own = `[{"group":0,"jobs":true,"cleanup":false}]`
	const listed = `[{"group":0,"host":"source-c","port":5432},{"group":1,"host":"source-w","port":5432}]`
	b := &backend{answers: []string{own, listed, `[]`, `[{"what":"102008"}]`, `[{"kind":2,"name":"61"}]`}}
	got, err := Inspect("app", []wal.GID{"citus_0_1_2_3"}, b.run)
	want := State{NodeGroup: group(0), Members: members, HasJobs: true, Missing: []string{"102008"}, Leftovers: []Leftover{{Kind: 2, Name: "61"}}}
	if err != nil || !reflect.DeepEqual(got, want) || !strings.Contains(b.asked[2], "'citus_0_1_2_3'") {
		t.Errorf("got %+v and %v, after asking %s", got, err, b.asked[2])
	}
	if !got.Coordinates() || (State{Members: members[:1]}).Coordinates() || (State{NodeGroup: group(1), Members: members}).Coordinates() {
		t.Error("only group 0 with a worker coordinates")
	}

	for want, answers := range map[string][]string{
		"decided to commit citus_0_1_2_3": {own, listed, `[{"what":"citus_0_1_2_3"}]`, `[]`, `[]`},
		"has no Citus group":              {`[]`, listed, `[]`, `[]`, `[]`},
	} {
		if _, err := Inspect("app", nil, (&backend{answers: answers}).run); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestInspectRowsReadsOnlyTheCheapShards(t *testing.T) {
	column := func(shard string, cheap bool) string {
		return fmt.Sprintf(`{"shard":"%x","table":"%x","column":"%x","sequence":"73","cheap":%v}`, shard, "orders", "id", cheap)
	}
	columns := []string{column("small", true), column("large_1", false), column("large_2", false), column("two\nlines", true)}
	b := &backend{answers: []string{"[" + strings.Join(columns, ",") + "]", `[{"sequence":"73","group":0,"low":1,"high":9}]`}}
	s := State{NodeGroup: group(1), Members: members}
	notes, err := s.InspectRows(b.run)
	if err != nil || len(notes) != 1 || len(b.asked) != 2 || !strings.Contains(b.asked[1], "FROM ONLY small") {
		t.Errorf("got %q and %v after %d queries", notes, err, len(b.asked))
	}
	if want := []Used{{"73", 0, 1, 9}}; !reflect.DeepEqual(s.Used, want) {
		t.Errorf("found %+v, want %+v", s.Used, want)
	}
}

func TestMoveSequencesTakesOnlyItsOwnGroupsValues(t *testing.T) {
	addresses := Addresses{
		placed(1, "w", &State{Used: []Used{{"73", 0, 1, 111}, {"73", 1, 2, 222}}}),
		placed(2, "unseen", nil),
		{State: &State{Used: []Used{{"73", 0, 3, 333}}}}, // in another database
	}
	query := State{NodeGroup: group(0)}.MoveSequences([]plan.Sequence{{High: 444}}, addresses)
	for value, want := range map[string]bool{"'111'": true, "'222'": false, "'333'": false, "'444'": true} {
		if strings.Contains(query, value) != want {
			t.Errorf("%s is in the query: %v, want %v", value, !want, want)
		}
	}
	if query := (State{NodeGroup: group(2)}).MoveSequences(nil, addresses); query != "" {
		t.Errorf("with nothing to move, the query is %q", query)
	}
}
