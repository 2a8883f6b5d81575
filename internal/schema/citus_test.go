package schema

import "testing"

// The values are those of PostgreSQL's hashtext, read as unsigned.
func TestNamesHashAsInPostgreSQL(t *testing.T) {
	for name, want := range map[string]uint32{
		"":             2817148525,
		"a":            1075015857,
		"orders":       1108812256,
		"eleven_long":  648841680,
		"twelve_bytes": 2008336335,
		"größe":        4250742474,

		"a_name_that_takes_three_rounds_or_more": 194870975,
	} {
		if got := hashName(name); got != want {
			t.Errorf("%q hashes to %d, want %d", name, got, want)
		}
	}
}
