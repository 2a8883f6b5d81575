package doctor

import (
	"context"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/store"
)

func (lockingVersions) Enabled(context.Context) (bool, error) { return true, nil }

// pastlessStore keeps versions that do not tell what was there at a time.
type pastlessStore struct{ store.Store }

type pastlessVersions struct{ lockingVersions }

func (pastlessStore) Versioning() store.Versioning             { return pastlessVersions{} }
func (pastlessVersions) Enabled(context.Context) (bool, error) { return false, store.ErrNoPast }

func TestThePastIsPromisedOnlyWhereItCanBeRead(t *testing.T) {
	for says, s := range map[string]store.Store{"versions for --as-of": lockingStore{}, "--as-of cannot read": pastlessStore{}} {
		e := new(checker)
		e.checkLock(t.Context(), Copy{Name: "bucket", Store: s})
		if len(e.findings) != 1 || !strings.Contains(e.findings[0].Message, says) {
			t.Errorf("want %q, and got %+v", says, e.findings)
		}
	}
}
