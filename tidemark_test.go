package tidemark_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark"
)

func TestOpenSaysWhatIsWrong(t *testing.T) {
	empty := t.TempDir()
	if _, err := tidemark.Open(t.Context(), tidemark.Config{Repository: empty}); !errors.Is(err, tidemark.ErrNoRepository) {
		t.Errorf("an empty directory gave %v", err)
	}
	if _, err := tidemark.Open(t.Context(), tidemark.Config{Repository: empty, Create: true}); err != nil {
		t.Errorf("with Create, it gave %v", err)
	}
	for says, config := range map[string]tidemark.Config{
		"it is empty": {},
		"ftp: URL":    {Repository: "ftp://host/path"},
		"overlaps":    {Repository: empty, Mirrors: []string{empty + "/inside"}},
		"formation":   {Repository: empty, Formation: "../other"},
	} {
		_, err := tidemark.Open(t.Context(), config)
		if _, mistake := errors.AsType[*tidemark.UsageError](err); !mistake || !strings.Contains(err.Error(), says) {
			t.Errorf("%+v gave %v, and should say %q", config, err, says)
		}
	}
}

// foreignTarget is a kind of target that no recovery knows.
type foreignTarget struct{ tidemark.Latest }

func TestNoMistakeMeansTheLatestMoment(t *testing.T) {
	r, remove := openSample()
	defer remove()
	dir := filepath.Join(t.TempDir(), "copy")
	for _, target := range []tidemark.Target{
		nil, foreignTarget{}, tidemark.AtTime{}, tidemark.AtRestorePoint{}, tidemark.BeforeLSN{},
		tidemark.BeforeDrop{}, tidemark.BeforeXID{}, tidemark.SavedPlan{},
	} {
		if _, err := r.Plan(t.Context(), tidemark.RecoverOptions{Target: target}); err == nil {
			t.Errorf("%#v has a plan", target)
		}
		if _, err := r.Recover(t.Context(), tidemark.RecoverOptions{Target: target, Dir: dir}); err == nil {
			t.Errorf("%#v was recovered", target)
		}
	}
	if _, err := os.Stat(dir); err == nil {
		t.Error("a refused recovery made its directory")
	}
}

func TestNegativeValuesAreRefused(t *testing.T) {
	r, remove := openSample()
	defer remove()
	ctx := context.Background()
	_, errExpire := r.Expire(ctx, tidemark.ExpireOptions{Retention: -time.Hour})
	_, errVerify := r.Verify(ctx, tidemark.VerifyOptions{Jobs: -1})
	_, errDrops := r.Drops(ctx, tidemark.DropsOptions{MinRows: -1})
	_, errBackup := r.Backup(ctx, tidemark.BackupOptions{Keep: -1})
	_, errPlan := r.Plan(ctx, tidemark.RecoverOptions{Target: tidemark.Latest{}, Port: -1})
	for i, err := range []error{errExpire, errVerify, errDrops, errBackup, errPlan} {
		if _, mistake := errors.AsType[*tidemark.UsageError](err); !mistake {
			t.Errorf("call %d gave %v", i, err)
		}
	}
}

func TestVerifyFailsOnDamageAndSaysWhere(t *testing.T) {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("integration/testdata/format1/plain")); err != nil {
		t.Fatal(err)
	}
	lost := must(filepath.Glob(dir + "/formations/default/nodes/main/*/data/*/facts"))[0]
	if err := os.Remove(lost); err != nil {
		t.Fatal(err)
	}
	r := must(tidemark.Open(t.Context(), tidemark.Config{Repository: dir}))
	result, err := r.Verify(t.Context(), tidemark.VerifyOptions{})
	if err == nil || result.OK || !strings.HasSuffix(lost, result.Nodes[0].Damage[0].Object) {
		t.Errorf("without %s: %+v, %v", lost, result, err)
	}
}
