package archive

import (
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// pushedUnit is the segment that the tests push.
var pushedUnit = repo.WALObject{Timeline: 1, Range: wal.Range{Start: 17 * testSegment, End: 18 * testSegment}}

// twoSegments returns that segment of a server, and of a clone that has diverged from it.
func twoSegments() (own, clone []byte) {
	own = make([]byte, testSegment)
	le := binary.LittleEndian
	le.PutUint16(own, 0xD116) // PostgreSQL 17
	le.PutUint16(own[2:], 2)  // a long header
	le.PutUint32(own[4:], 1)
	le.PutUint64(own[8:], uint64(pushedUnit.Start))
	le.PutUint64(own[24:], 7)
	le.PutUint32(own[32:], testSegment)
	le.PutUint32(own[36:], wal.PageSize)
	clone = slices.Clone(own)
	clone[150]++
	return own, clone
}

func push(t *testing.T, node repo.Node, segment []byte) error {
	path := filepath.Join(t.TempDir(), "000000010000000000000011")
	ok(t, os.WriteFile(path, segment, 0o600))
	p := Pusher{Open: func(context.Context) (repo.Node, error) { return node, nil }, Compression: repo.LZ4, Log: slog.New(slog.DiscardHandler)}
	return p.Push(t.Context(), path)
}

func TestAPushDoesNotSupersedeOtherBytes(t *testing.T) {
	system := newSystem(t, new(storetest.Memory))
	own, clone := twoSegments()
	for _, at := range []wal.LSN{0, 100} {
		piece := repo.WALObject{Timeline: 1, Range: wal.Range{Start: pushedUnit.Start + at, End: pushedUnit.Start + at + 100}}
		ok(t, system.PutWAL(t.Context(), piece, []repo.Chunk{repo.LZ4.Compress(nil, own[at:at+100])}))
	}
	if err := push(t, system.Node, clone); !errors.Is(err, repo.ErrDiverged) {
		t.Fatalf("the clone's push gave %v", err)
	}
	ok(t, push(t, system.Node, own))
}

func TestAPushDoesNotStartANodeForAnothersServer(t *testing.T) {
	system := newSystem(t, new(storetest.Memory))
	own, _ := twoSegments()
	if err := push(t, system.Formation.Node("mian"), own); err == nil || !strings.Contains(err.Error(), `is node "main"`) {
		t.Fatalf("it gave %v", err)
	}
}

func TestTheAgentConfirmsOnlyItsOwnBytesAsPushed(t *testing.T) {
	own, clone := twoSegments()
	for want, pushed := range map[error][]byte{nil: own, repo.ErrDiverged: clone} {
		system := newSystem(t, new(storetest.Memory))
		ok(t, push(t, system.Node, pushed))
		u := newUploader(system, 1, pushedUnit.Start, func(delivery) {})
		u.pushes = new(pushes)
		p := &pendingObject{Range: pushedUnit.Range, whole: true}
		for block := range slices.Chunk(own, blockSize) {
			p.chunks = append(p.chunks, func() repo.Chunk { return repo.LZ4.Compress(nil, block) })
		}
		ok(t, u.send(t.Context(), delivery{object: p}))
		close(u.queue)
		if err := u.run(t.Context()); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}
