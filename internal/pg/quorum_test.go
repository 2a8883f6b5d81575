package pg

import "testing"

func TestParseQuorum(t *testing.T) {
	alone, among := Quorum{Named: true, Alone: true}, Quorum{Named: true}
	for setting, want := range map[string]Quorum{
		"": {}, "other": {}, "tidemark2": {},
		"tidemark": alone, `"Tidemark"`: alone, "FIRST 1 (tidemark)": alone, "1(tidemark)": alone,
		"a, tidemark": among, "ANY 1 (tidemark, b)": among,
		"*": {Wildcard: true}, `ANY 2 (a, "*")`: {Wildcard: true}, "tidemark, *": {Named: true, Wildcard: true},
	} {
		if got := ParseQuorum(setting, "tidemark"); got != want {
			t.Errorf("%q: got %+v, want %+v", setting, got, want)
		}
	}
}
