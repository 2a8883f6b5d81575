//go:build !amd64

package basebackup

import "github.com/tidemark-backup/tidemark/internal/repo"

func mixPage(sums *[lanes]uint32, page *[repo.PageSize]byte) { mixPagePortably(sums, page) }
