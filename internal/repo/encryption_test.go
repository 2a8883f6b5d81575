package repo

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

func newKey(t *testing.T) Key {
	t.Helper()
	text, err := NewKeyFile()
	ok(t, err)
	keys, err := ParseKeyFile("\ufeff" + text + "\r\n")
	ok(t, err)
	return keys[0]
}

// forge lays bodies out as frames with checksums that pass, as anyone could.
func forge(key string, bodies ...[]byte) (data []byte) {
	for n, body := range bodies {
		start := len(data)
		data = append(append(le.AppendUint32(data, uint32(len(body))), map[bool]byte{true: lastFrame}[n == len(bodies)-1]), body...)
		data = le.AppendUint64(data, xxh3.HashSeed(data[start:], xxh3.HashString(key)+uint64(n)))
	}
	return data
}

func bodiesOf(data []byte) (bodies [][]byte) {
	for len(data) > 0 {
		end := frameHeader + int(le.Uint32(data))
		bodies, data = append(bodies, data[frameHeader:end]), data[end+frameTrailer:]
	}
	return bodies
}

func TestForgedFramesAreNoticed(t *testing.T) {
	key := newKey(t)
	r, err := Create(t.Context(), new(storetest.Memory), key)
	ok(t, err)
	other, err := Create(t.Context(), new(storetest.Memory), key)
	ok(t, err)
	plain := storetest.Noise(3 * MaxChunk)
	chunks := LZ4.chunks(plain)
	seal := func(r *Repo, key string) [][]byte { return bodiesOf(r.framer(key).seal(nil, chunks)) }
	own := seal(r, "a")
	if got, err := r.framer("a").open(nil, 0, forge("a", own...), len(plain)); err != nil || !bytes.Equal(got, plain) || bytes.Contains(own[0], plain[:16]) {
		t.Fatalf("the object itself does not come back, or is in the clear: %v", err)
	}
	flipped := slices.Clone(own[1])
	flipped[100] ^= 1
	for name, bodies := range map[string][][]byte{
		"another object's": seal(r, "b"), "another repository's": seal(other, "a"), "in the clear": seal(new(Repo), "a"),
		"reordered": {own[1], own[0], own[2]}, "cut off": own[:2], "changed": {own[0], flipped, own[2]},
	} {
		data := forge("a", bodies...)
		if _, err := r.framer("a").open(nil, 0, data, len(plain)); !errors.Is(err, ErrDamaged) || !errors.Is(r.framer("a").check(data), ErrDamaged) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestKeysComeAndGo(t *testing.T) {
	ctx, m := t.Context(), new(storetest.Memory)
	first, second := newKey(t), newKey(t)
	r, err := Create(ctx, m, first)
	ok(t, err)
	ok(t, r.Formation("f").Request().Set(ctx, Request{Token: "kept"}))
	for _, keys := range [][]Key{nil, {second}} {
		if _, err := Create(ctx, m, keys...); !errors.Is(err, ErrKey) {
			t.Fatalf("with %v: %v", keys, err)
		}
	}
	_, err = r.AddKey(ctx, second)
	if ok(t, err); r.RemoveKey(ctx, first.ID()) == nil {
		t.Fatal("the key in use was removed")
	}
	r, err = Open(ctx, m, second)
	ok(t, err)
	ok(t, r.RemoveKey(ctx, first.ID()))
	if request, err := r.Formation("f").Request().Need(ctx); err != nil || request.Token != "kept" {
		t.Fatalf("%v, %v", request, err)
	}
	if _, err := Open(ctx, m, first); !errors.Is(err, ErrKey) || !bytes.Equal(get(t, m, markerKey), get(t, m, spareKey)) {
		t.Fatalf("the removed key is still there: %v", err)
	}

	// A marker that says "in the clear" must not turn a writer's encryption off.
	ok(t, writeMarker(ctx, m, marker{Format: Format, ID: r.ID()}, store.Condition{}))
	if _, err := Create(ctx, m, second); !errors.Is(err, ErrKey) {
		t.Fatal(err)
	}
}

func TestWritersMendTheSpareMarker(t *testing.T) {
	ctx, m, key := t.Context(), new(storetest.Memory), newKey(t)
	r, err := Create(ctx, m, key)
	ok(t, err)
	outdated := get(t, m, spareKey)
	_, err = r.AddKey(ctx, newKey(t))
	ok(t, err)
	for _, spare := range [][]byte{nil, outdated, outdated[1:]} {
		ok(t, r.CheckSpare(ctx))
		if ok(t, m.Delete(ctx, []string{spareKey})); spare != nil {
			set(t, m, spareKey, spare)
		}
		if err := r.CheckSpare(ctx); !errors.Is(err, ErrDamaged) {
			t.Errorf("the spare %q gave %v", spare, err)
		}
		_, err := Create(ctx, m, key)
		if ok(t, err); !bytes.Equal(get(t, m, spareKey), get(t, m, markerKey)) {
			t.Errorf("the spare %q was not mended", spare)
		}
	}
}

func FuzzKeyFile(f *testing.F) {
	f.Add("# comment\nAGE-SECRET-KEY-1QQQQ\n")
	f.Fuzz(func(t *testing.T, text string) {
		if keys, err := ParseKeyFile(text); (err == nil) == (len(keys) == 0) {
			t.Fatalf("%d keys, and %v", len(keys), err)
		}
	})
}
