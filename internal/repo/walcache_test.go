package repo

import (
	"fmt"
	"testing"
)

func TestWALCacheKeepsTheNewestUntilItIsOutrun(t *testing.T) {
	c := (&Repo{}).WithWALCache(30).cache
	kept := func() (keys string) {
		for i := range 20 {
			if c.get(fmt.Sprint(i)) != nil {
				keys += fmt.Sprint(" ", i)
			}
		}
		return keys
	}
	object := make([]byte, 10)
	for i := range 5 {
		c.put(fmt.Sprint(i), object)
	}
	object[0] = 1
	if got := kept(); got != " 2 3 4" || c.get("4")[0] != 0 {
		t.Errorf("it has%s, and the newest is %v", got, c.get("4"))
	}
	for i := 5; i < 20; i++ {
		c.put(fmt.Sprint(i), object)
	}
	if got := kept(); got != "" {
		t.Errorf("after a long scan it has%s", got)
	}
}
