package catalog

import (
	"context"
	"errors"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Head is the newest page of a node's journal.
type Head struct {
	System  wal.SystemID
	Ref     repo.JournalRef
	Journal repo.JournalPart
}

// ReadHead finds a node's newest page without listing its WAL. It is empty if
// there is none, or it cannot be read.
func ReadHead(ctx context.Context, node repo.Node) (Head, error) {
	systems, err := node.Systems(ctx)
	if err != nil {
		return Head{}, err
	}
	var head Head
	for _, id := range systems {
		pages, err := node.System(id).JournalParts(ctx)
		if err != nil {
			return Head{}, err
		}
		if n := len(pages); n > 0 && pages[n-1].After(head.Ref) {
			head.System = id
			head.Ref = pages[n-1]
		}
	}
	if head.System == 0 {
		return head, nil
	}
	head.Journal, _, err = node.System(head.System).JournalPart(head.Ref).Get(ctx)
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, repo.ErrDamaged) {
		head.Journal = repo.JournalPart{}
		err = nil
	}
	return head, err
}
