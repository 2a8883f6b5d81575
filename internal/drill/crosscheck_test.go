package drill

import (
	"maps"
	"slices"
	"testing"
)

func TestCompare(t *testing.T) {
	shop, orders := subject{database: "shop"}, subject{"shop", "public.orders"}
	same := contents{shop: {rows: "a database"}, orders: {rows: "5 rows"}, {"shop", "public.items"}: {rows: "1 rows"}}
	with := func(s subject, r reading) contents {
		c := maps.Clone(same)
		c[s] = r
		return c
	}
	broken := with(orders, reading{failure: "invalid page"})
	for name, c := range map[string]struct {
		a, b contents
		want []string
	}{
		"the same":             {same, same, nil},
		"other rows":           {same, with(orders, reading{rows: "4 rows"}), []string{"public.orders in database shop"}},
		"a missing table":      {same, with(orders, reading{}), []string{"public.orders in database shop"}},
		"unreadable in both":   {broken, broken, []string{"public.orders in database shop"}},
		"a missing database":   {same, contents{}, []string{"database shop"}},
		"a closed database":    {same, contents{shop: {rows: "a database", failure: "no entry"}}, []string{"database shop"}},
		"revived from one way": {with(shop, reading{rows: "a database", revived: true}), contents{}, nil},
	} {
		for _, pair := range [][2]contents{{c.a, c.b}, {c.b, c.a}} {
			_, differences := compare(pair[0], pair[1])
			var got []string
			for _, d := range differences {
				got = append(got, d.Subject())
			}
			if !slices.Equal(got, c.want) {
				t.Errorf("%s: got %q, want %q", name, got, c.want)
			}
		}
	}
}
