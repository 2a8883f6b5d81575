package stored

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// pages returns one that is full of each letter.
func pages(letters string) (data []byte) {
	for _, letter := range []byte(letters) {
		data = append(data, bytes.Repeat([]byte{letter}, wal.PageSize)...)
	}
	return data
}

func (a *archived) open(id repo.BackupID) *Backup {
	b, err := OpenBackup(a.ctx, a.system, id)
	a.Must(err)
	return b
}

func TestABackupFindsFilesByDatabase(t *testing.T) {
	a := newArchived(t)
	b := a.open(a.store(map[string][]byte{
		"global/1262":                          pages("g"),
		"base/5/20000":                         pages("abc"),
		"base/5/20000.1":                       pages("de"),
		"base/pgsql_tmp/1":                     pages("x"),
		"pg_tblspc/17000/PG_17_202406281/6/77": pages("t"),
		"postgresql.conf":                      []byte("port = 5432"),
	}, a.server.End()).ID)

	if got := slices.Sorted(slices.Values(b.Databases())); !slices.Equal(got, []wal.OID{0, 5, 6}) {
		t.Errorf("the databases are %v", got)
	}
	if data, err := b.Read(t.Context(), 0, "1262"); err != nil || !bytes.Equal(data, pages("g")) {
		t.Errorf("a shared catalog has %d bytes: %v", len(data), err)
	}
	if size := b.Size(5, 20000); size != 3*wal.PageSize {
		t.Errorf("the size is %d", size)
	}
	const secondPart = 1 << 30 / wal.PageSize
	for _, c := range []struct {
		database, file wal.OID
		first          uint32
		count          int
		want           string
	}{
		{5, 20000, 0, 2, "ab"},
		{5, 20000, 1, 128, "bc"},
		{5, 20000, 9, 1, ""},
		{5, 20000, secondPart + 1, 1, "e"},
		{6, 77, 0, 1, "t"},
		{6, 20000, 0, 1, ""},
		{7, 77, 0, 1, ""},
	} {
		if got := b.Pages(c.database, c.file, c.first, c.count); !bytes.Equal(got, pages(c.want)) {
			t.Errorf("%+v: got %d bytes that begin with %.1q", c, len(got), got)
		}
	}
	a.Must(errors.Join(b.Damage(), b.Failure()))
}

func TestCommittedReadsTwoBitsOfTheRightFile(t *testing.T) {
	a := newArchived(t)
	// From the lowest bits: in progress, committed, aborted, and a committed subtransaction.
	b := a.open(a.store(map[string][]byte{"pg_xact/0000": {0, 0b11_10_01_00}, "pg_xact/0ABC": {0b01}}, a.server.End()).ID)
	for xid, want := range map[wal.XID]bool{4: false, 5: true, 6: false, 7: false, 9: false, 1<<20 + 5: false, 0xABC << 20: true} {
		if got := b.Committed(xid); got != want {
			t.Errorf("%d: got %t", xid, got)
		}
	}
}

func TestDamageIsNotedAndPassedOver(t *testing.T) {
	for _, object := range []string{"/manifest", "/000000"} {
		a := newArchived(t)
		id := a.store(map[string][]byte{"base/5/1259": pages("a")}, a.server.End()).ID
		a.Corrupt(a.key(object))
		b := a.open(id)
		if data := b.Pages(5, 1259, 0, 1); len(data) != 0 || !errors.Is(b.Damage(), repo.ErrDamaged) || b.Failure() != nil {
			t.Errorf("%s: got %d bytes, the damage %v and the failure %v", object, len(data), b.Damage(), b.Failure())
		}
	}
}

func TestAFailedReadIsNotForgotten(t *testing.T) {
	a := newArchived(t)
	b := a.open(a.store(map[string][]byte{"pg_xact/0000": {0b01_00}, "base/5/1259": pages("a")}, a.server.End()).ID)
	down := errors.New("the store is down")
	a.Faults.Before = func(context.Context, storetest.Op) error { return down }
	b.Committed(1)
	a.Faults.Before = nil
	b.Pages(5, 1259, 0, 1)
	if !errors.Is(b.Failure(), down) || b.Damage() != nil {
		t.Errorf("got the failure %v and the damage %v", b.Failure(), b.Damage())
	}
}
