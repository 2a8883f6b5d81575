package restore

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestHoldsData(t *testing.T) {
	for _, c := range []struct {
		files   string
		data    bool
		refusal string
	}{
		{files: ""},
		{files: "lost+found/#12"},
		{files: ".tidemark/ pg_wal/"},
		{files: ".tidemark/unfinished base/1/1259"},
		{files: ".tidemark/unfinished PG_VERSION global/pg_control"},
		{files: "PG_VERSION global/pg_control lost+found/", data: true},
		{files: "PG_VERSION global/pg_control .tidemark/", data: true},
		{files: "PG_VERSION base/1/1259", refusal: "pg_control"},
		{files: "global/pg_control", refusal: "PG_VERSION"},
		{files: "18/docker/PG_VERSION 18/docker/global/pg_control", refusal: "neither empty"},
		{files: "pg_wal/000000010000000000000001", refusal: "neither empty"},
		{files: ".tidemark", refusal: "cannot tell"},
	} {
		dir := filepath.Join(t.TempDir(), "pgdata")
		for name := range strings.FieldsSeq(c.files) {
			parent, file := filepath.Split(dir + "/" + name)
			err := os.MkdirAll(parent, 0o700)
			if err == nil && file != "" {
				err = os.WriteFile(parent+file, []byte("18\n"), 0o600)
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		data, err := HoldsData(dir)
		if data != c.data || (err == nil) != (c.refusal == "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("%q: got %t and %v, want %t and %q", c.files, data, err, c.data, c.refusal)
		}
	}
}
