package basebackup

import (
	"golang.org/x/sys/cpu"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// mixPage mixes a page into the sums, with AVX2 where the processor has it.
func mixPage(sums *[lanes]uint32, page *[repo.PageSize]byte) {
	if cpu.X86.HasAVX2 {
		mixPageAVX2(sums, page)
	} else {
		mixPagePortably(sums, page)
	}
}

//go:noescape
func mixPageAVX2(sums *[lanes]uint32, page *[repo.PageSize]byte)
