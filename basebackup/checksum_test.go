package basebackup

import (
	"math/rand/v2"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// The integration tests compare this platform's sums with PostgreSQL's.
func TestEveryPlatformMixesAlike(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	var page [repo.PageSize]byte
	for range 200 {
		_, _ = random.Read(page[:])
		fast, portable := laneSeeds, laneSeeds
		mixPage(&fast, &page)
		if mixPagePortably(&portable, &page); fast != portable || fast == laneSeeds {
			t.Fatalf("the lanes are %x, and portably %x", fast, portable)
		}
	}
}
