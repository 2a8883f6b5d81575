package repo

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// maxUnit is the most log that one object holds.
const maxUnit wal.Size = 16 << 20

// Unit is the size of a whole WAL object: a segment, or 16 MiB of a larger
// one. No object crosses a multiple of it.
func (i SystemInfo) Unit() wal.Size { return min(i.SegmentSize, maxUnit) }

// ErrDiverged means that a position is already stored with other bytes.
var ErrDiverged = errors.New("the archive holds different WAL")

// WALObject is a stored range of one timeline's log.
type WALObject struct {
	wal.Range
	Timeline wal.Timeline
	Size     int32 // zero if it is not known
	Stored   int64 // Unix seconds, on the store's clock
}

// Age is how long the object has been stored.
func (o WALObject) Age(now time.Time) time.Duration { return now.Sub(time.Unix(o.Stored, 0)) }

// WALKey is the key of a WAL object.
func (s System) WALKey(o WALObject) string {
	return fmt.Sprintf("%s%08X/%08X/%08X-%08X", walKind.key(s.Directory()), uint32(o.Timeline), uint64(o.Start)>>32, uint32(o.Start), o.Len())
}

// hexFields reads count numbers of eight digits, each pair divided by one byte.
func hexFields(name string, count int) ([5]uint64, bool) {
	var out [5]uint64
	if len(name) != 9*count-1 {
		return out, false
	}
	for i := range count {
		var err error
		if out[i], err = strconv.ParseUint(name[9*i:9*i+8], 16, 32); err != nil {
			return out, false
		}
	}
	return out, true
}

// ListWAL lists the system's WAL objects by timeline and position.
func (s System) ListWAL(ctx context.Context) ([]WALObject, error) {
	dirs, err := s.walDirs(ctx)
	if err != nil {
		return nil, err
	}
	return s.listWALDirs(ctx, dirs)
}

// ListWALNear lists the objects of one timeline in the 4 GiB around a position.
func (s System) ListWALNear(ctx context.Context, t wal.Timeline, at wal.LSN) ([]WALObject, error) {
	return s.listWAL(ctx, fmt.Sprintf("%08X/%08X/", uint32(t), uint64(at)>>32))
}

// listWAL lists the objects whose keys, within the WAL's folder, begin with under.
func (s System) listWAL(ctx context.Context, under string) ([]WALObject, error) {
	dir := walKind.key(s.Directory())
	listing, err := s.Repo.store.List(ctx, dir+under)
	objects := make([]WALObject, 0, len(listing))
	for _, entry := range listing {
		f, ok := hexFields(strings.TrimPrefix(entry.Key, dir), 4)
		if start := wal.LSN(f[1]<<32 | f[2]); ok && f[3] > 0 && f[3] <= uint64(maxUnit) {
			objects = append(objects, WALObject{
				Range: wal.Range{Start: start, End: start + wal.LSN(f[3])}, Timeline: wal.Timeline(f[0]),
				Size: int32(min(entry.Size, 2*int64(maxUnit))), Stored: entry.Modified.Unix(),
			})
		}
	}
	return objects, err
}

// PutWAL stores the chunks as the given range, which is durable when it
// returns. If the range is already stored, the bytes must be the same.
func (s System) PutWAL(ctx context.Context, o WALObject, chunks []Chunk) error {
	f := s.Repo.framer(s.WALKey(o))
	buf := borrow()
	defer giveBack(buf)
	*buf = f.seal(*buf, chunks)
	return s.putWAL(ctx, o, f, *buf)
}

// WALWriter builds a WAL object from chunks as they come, in the buffer from which it is then stored.
type WALWriter struct {
	system System
	object WALObject
	framer framer
	data   []byte
	chunks int
	length int64
}

// NewWAL starts an object, in buf if that has room.
func (s System) NewWAL(o WALObject, buf []byte) *WALWriter {
	return &WALWriter{system: s, object: o, framer: s.Repo.framer(s.WALKey(o)), data: buf[:0]}
}

// Add appends the next chunk. It returns a copy of it, which lasts until the buffer is used again.
func (w *WALWriter) Add(c Chunk) Chunk {
	start := len(w.data) + frameHeader
	w.length += int64(c.PlainLen())
	w.data = w.framer.append(w.data, w.chunks, c, w.length == w.object.Len())
	w.chunks++
	if w.framer.aead != nil {
		return slices.Clone(c)
	}
	return w.data[start : start+len(c) : start+len(c)]
}

// Store is PutWAL for an object that has all its chunks.
func (w *WALWriter) Store(ctx context.Context) error {
	if w.length != w.object.Len() {
		return fmt.Errorf("the object for %s has %d bytes", w.object.Range, w.length)
	}
	return w.system.putWAL(ctx, w.object, w.framer, w.data)
}

// Buffer hands the buffer back.
func (w *WALWriter) Buffer() []byte { return w.data }

// putWAL stores an object's frames.
func (s System) putWAL(ctx context.Context, o WALObject, f framer, data []byte) error {
	key := f.key
	_, err := s.Repo.put(ctx, key, data, store.Condition{Absent: true})
	if !errors.Is(err, store.ErrConflict) {
		return err
	}
	stored, _, err := s.Repo.getPlain(ctx, key, walKind.limit)
	if errors.Is(err, ErrDamaged) {
		// A damaged object is of no use to anyone, so it is replaced.
		_, err = s.Repo.put(ctx, key, data, store.Condition{})
		return err
	} else if err != nil {
		return fmt.Errorf("compare with the WAL already stored: %w", err)
	}
	offered, err := f.open(nil, 0, data, walKind.limit)
	if err == nil && !bytes.Equal(stored, offered) {
		return fmt.Errorf("%w for timeline %d, %s", ErrDiverged, o.Timeline, o.Range)
	}
	return err
}

// ReadWAL appends the plain bytes of a listed object to dst.
func (s System) ReadWAL(ctx context.Context, dst []byte, o WALObject) (plain []byte, err error) {
	err = s.fetchWAL(ctx, o, func(f framer, data []byte) (err error) {
		if plain, err = f.open(dst, 0, data, int(o.Len())); err == nil && int64(len(plain)-len(dst)) != o.Len() {
			return damaged(f.key, "it holds fewer bytes than its name says")
		}
		return err
	})
	return plain, err
}

// CopyWAL hands a range within a listed object to take, a chunk at a time. It expands no other
// chunks, and holds only one in memory. The bytes are valid only during the call.
func (s System) CopyWAL(ctx context.Context, o WALObject, r wal.Range, take func(at wal.LSN, plain []byte) error) error {
	buf := borrowChunk()
	defer giveBackChunk(buf)
	// An error from take is kept apart, since reading from another copy would not mend it.
	var refusal error
	err := s.fetchWAL(ctx, o, func(f framer, data []byte) error {
		if err := f.checkWAL(data, o); err != nil {
			return err
		}
		at := o.Start
		for n := 0; r.Len() > 0 && refusal == nil; n++ {
			var plain []byte
			var err error
			start := at
			data, _, err = f.visit(n, data, func(c Chunk) (ok bool) {
				at += wal.LSN(c.PlainLen())
				if at <= r.Start {
					return true
				}
				plain, ok = c.expand((*buf)[:0])
				*buf = plain
				return ok
			})
			if err != nil {
				return err
			}
			if part := r.Clip(wal.Range{Start: start, End: at}); part.Len() > 0 {
				refusal = take(part.Start, plain[part.Start-start:part.End-start])
				r.Start = part.End
			}
		}
		return nil
	})
	return cmp.Or(refusal, err)
}

// checkWAL checks a WAL object's frames and its length without expanding it, so that nothing is
// used of one that is damaged further on.
func (f framer) checkWAL(data []byte, o WALObject) error {
	size, err := f.measure(data)
	if err == nil && size != o.Len() {
		return damaged(f.key, "it holds other bytes than its name says")
	}
	return err
}

// fetchWAL calls use with a listed object's stored bytes. If that finds them damaged, it is called
// again with those of another copy.
func (s System) fetchWAL(ctx context.Context, o WALObject, use func(framer, []byte) error) error {
	key := s.WALKey(o)
	f := s.Repo.framer(key)
	if data := s.Repo.cache.get(key); data != nil {
		return use(f, data)
	}
	buf := borrow()
	defer giveBack(buf)
	*buf = sized(*buf, int(o.Size))
	// The listed size is that of the first copy to have the object, so the other copies are
	// read without it.
	listed := o.Size > 0
	return s.Repo.read(ctx, key, func(from store.Store) (err error) {
		data := *buf
		if listed {
			_, err = from.ReadAt(ctx, key, data, 0)
		} else {
			data, _, err = from.Get(ctx, key, 2*int64(maxUnit))
		}
		listed = false
		if err != nil {
			return needed(key, err)
		}
		if err = use(f, data); err == nil {
			s.Repo.cache.put(key, data)
		}
		return err
	})
}

// HasWAL reports whether an object is stored.
func (s System) HasWAL(ctx context.Context, o WALObject) (bool, error) {
	listing, err := s.Repo.store.List(ctx, s.WALKey(o))
	return len(listing) > 0, err
}

// HistoryKey is the key of a timeline's history file.
func (s System) HistoryKey(t wal.Timeline) string {
	return fmt.Sprintf("%s%08X", timelineKind.key(s.Directory()), uint32(t))
}

// Timelines lists the timelines that have a history file.
func (s System) Timelines(ctx context.Context) ([]wal.Timeline, error) {
	dir := timelineKind.key(s.Directory())
	listing, err := s.Repo.store.List(ctx, dir)
	var timelines []wal.Timeline
	for _, entry := range listing {
		if f, ok := hexFields(strings.TrimPrefix(entry.Key, dir), 1); ok {
			timelines = append(timelines, wal.Timeline(f[0]))
		}
	}
	return timelines, err
}

// HistoryFile returns a timeline's history file as PostgreSQL wrote it.
func (s System) HistoryFile(ctx context.Context, t wal.Timeline) ([]byte, error) {
	file, _, err := s.Repo.getPlain(ctx, s.HistoryKey(t), timelineKind.limit)
	return file, err
}

// History returns a timeline's ancestry.
func (s System) History(ctx context.Context, t wal.Timeline) (wal.History, error) {
	if t == 1 {
		return wal.ParseHistory(t, nil)
	}
	file, err := s.HistoryFile(ctx, t)
	if err != nil {
		return nil, needed(s.HistoryKey(t), err)
	}
	return wal.ParseHistory(t, file)
}

// PutHistory stores a history file. If it is already stored, it must say the same.
func (s System) PutHistory(ctx context.Context, t wal.Timeline, file []byte) error {
	_, err := s.Repo.putPlain(ctx, s.HistoryKey(t), file, store.Condition{Absent: true})
	if !errors.Is(err, store.ErrConflict) {
		return err
	}
	stored, err := s.History(ctx, t)
	if errors.Is(err, ErrDamaged) {
		_, err = s.Repo.putPlain(ctx, s.HistoryKey(t), file, store.Condition{})
		return err
	} else if err != nil {
		return err
	}
	offered, err := wal.ParseHistory(t, file)
	if err == nil && !reflect.DeepEqual(stored, offered) {
		return fmt.Errorf("%w (its timeline %d is not this server's timeline %d)", ErrDiverged, t, t)
	}
	return err
}
