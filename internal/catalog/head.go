package catalog

import (
	"context"
	"errors"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Head is the newest part of a node's journal.
type Head struct {
	System  wal.SystemID
	Ref     repo.JournalRef
	Journal repo.JournalPart
	// Parts names all of that system's journal.
	Parts []repo.JournalRef
}

// ReadHead finds a node's newest journal part without listing its WAL. Journal is empty if
// there is none, or if it is damaged.
func ReadHead(ctx context.Context, node repo.Node) (Head, error) {
	systems, err := node.Systems(ctx)
	if err != nil {
		return Head{}, err
	}
	var head Head
	for _, id := range systems {
		refs, err := node.System(id).JournalParts(ctx)
		if err != nil {
			return Head{}, err
		}
		if n := len(refs); n > 0 && refs[n-1].After(head.Ref) {
			head.System = id
			head.Ref = refs[n-1]
			head.Parts = refs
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

// UseHead gives a branch from Near its system's journal, and saves it from reading the newest part again.
func (br *Branch) UseHead(head Head) {
	br.System.JournalParts = head.Parts
	br.journalCache[head.Ref] = head.Journal
}
