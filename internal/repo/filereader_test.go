package repo

import (
	"slices"
	"testing"
)

func TestPartOfAFile(t *testing.T) {
	f := File{Size: 5*PageSize + 1, Extents: []Extent{{0, 10, 2}, {1, 0, 3}, {0, 20, 1}}}
	if part := f.Part(1, 3); part.Size != 3*PageSize || !slices.Equal(part.Extents, []Extent{{0, 11, 1}, {1, 0, 2}}) {
		t.Errorf("the middle is %+v", part)
	}
	if part := f.Part(5, 9); part.Size != 1 || !slices.Equal(part.Extents, []Extent{{0, 20, 1}}) {
		t.Errorf("the end is %+v", part)
	}
	if part := f.Part(6, 1); part.Size != 0 || part.Extents != nil {
		t.Errorf("beyond the end is %+v", part)
	}
}
