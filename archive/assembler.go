package archive

import (
	"runtime"
	"slices"
	"sync"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// blockSize is the uncompressed size of a chunk of WAL. It divides the size of every unit.
	blockSize = repo.MaxChunk / 2

	// mergeEvery is how many pieces are joined into one. A synchronous agent
	// makes a piece for every commit, and a reader should not have to fetch
	// each of them.
	mergeEvery = 64
)

// pendingObject is a range of WAL, ready to store once its chunks are compressed.
type pendingObject struct {
	wal.Range
	chunks []chunk

	// replaces are the smaller objects that this one makes redundant.
	replaces []wal.Range
	// whole means that the object is a whole unit, and not a piece of one.
	whole bool
	// writer, if set, has the object's chunks once they are compressed. release gives its buffer back,
	// and must wait until the pieces before it are stored, since their chunks are in there.
	writer  *repo.WALWriter
	release func()
}

// chunk returns a repo.Chunk, and waits if that is still being compressed.
type chunk func() repo.Chunk

// assembler cuts a stream of WAL into objects to store. It makes a whole unit each time one fills and, on
// request, a piece with whatever has not been shipped yet. It holds all WAL compressed, except for the block
// that is filling.
type assembler struct {
	unit        wal.Size
	compression repo.Compression
	// workers limits how many blocks are compressed at once.
	workers chan struct{}
	// lazy means that most blocks will not be needed, so none is compressed ahead.
	lazy bool
	// newUnit starts the object for a whole unit. buffers has those of the units that are stored.
	newUnit func(r wal.Range, buf []byte) *repo.WALWriter
	buffers chan []byte

	// received is the end of the WAL that has been added.
	received wal.LSN
	// shipped is the end of the WAL that is stored or in a pending object.
	shipped wal.LSN

	overlap overlap

	block   *[blockSize]byte // the block that is filling
	writer  *repo.WALWriter  // the object for this unit, unless the assembler is lazy
	whole   []chunk          // the full blocks of this unit
	pending []chunk          // the WAL from shipped up to the block that is filling
	pieces  []wal.Range      // the pieces of this unit that nothing has replaced yet
	recent  []chunk          // the chunks of the pieces that were cut since the last merge
	loose   int              // how many pieces were cut since the last merge
}

// blocks is a pool of buffers for uncompressed WAL.
var blocks = sync.Pool{New: func() any { return new([blockSize]byte) }}

// scratch is where a chunk is compressed before it is cut to size.
var scratch = sync.Pool{New: func() any { return new([]byte) }}

// newAssembler returns an assembler for a stream that begins at the start of a unit.
func newAssembler(system repo.System, unit wal.Size, compression repo.Compression, from resumption) *assembler {
	return &assembler{
		newUnit: func(r wal.Range, buf []byte) *repo.WALWriter {
			return system.NewWAL(repo.WALObject{Range: r, Timeline: from.timeline}, buf)
		},
		buffers: make(chan []byte, maxUploads+1),
		unit:    unit, compression: compression, workers: make(chan struct{}, min(runtime.GOMAXPROCS(0)+1, 4)),
		received: from.at, shipped: from.stored(), overlap: from.overlap,
		block: blocks.Get().(*[blockSize]byte),
	}
}

// room is how many bytes the next call of add may take.
func (a *assembler) room() int { return blockSize - int(a.received%blockSize) }

// add takes the next bytes, and returns the unit if they complete it.
func (a *assembler) add(p []byte) (*pendingObject, error) {
	if err := a.overlap.compare(a.received, p); err != nil {
		return nil, err
	}
	copy(a.block[a.received%blockSize:], p)
	a.received += wal.LSN(len(p))
	if a.received%blockSize != 0 {
		return nil, nil
	}

	start := a.received - blockSize
	full := a.block
	if start < a.shipped && a.shipped < a.received {
		a.pending = append(a.pending, a.compressNow(full[a.shipped-start:]))
	}
	a.block = blocks.Get().(*[blockSize]byte)
	c := a.compressLater(full, start)
	a.whole = append(a.whole, c)
	if a.shipped <= start {
		a.pending = append(a.pending, c)
	}
	if a.received%wal.LSN(a.unit) != 0 {
		return nil, nil
	}

	unit := &pendingObject{Range: wal.Range{Start: a.received - wal.LSN(a.unit), End: a.received}, chunks: a.whole, replaces: a.pieces, whole: true}
	if writer := a.writer; writer != nil {
		unit.writer = writer
		unit.release = func() {
			select {
			case a.buffers <- writer.Buffer():
			default:
			}
		}
	}
	if a.shipped == a.received {
		// The unit is stored already, and was streamed only to be compared.
		unit = nil
	}
	a.shipped = a.received
	a.writer = nil
	a.whole = nil
	a.pending = nil
	a.pieces = nil
	a.recent = nil
	a.loose = 0
	return unit, nil
}

// cut returns a piece with the bytes that have not been shipped yet, or nil if there are none. Every
// mergeEvery pieces, it returns one that also replaces the pieces since the last merge.
func (a *assembler) cut() *pendingObject {
	if a.received <= a.shipped {
		return nil
	}
	piece := &pendingObject{Range: wal.Range{Start: a.shipped, End: a.received}, chunks: a.pending}
	start := a.received.Floor(blockSize)
	if from := max(start, a.shipped); from < a.received {
		piece.chunks = append(piece.chunks, a.compressNow(a.block[from-start:a.received-start]))
	}
	a.shipped = a.received
	a.pending = nil
	a.recent = append(a.recent, piece.chunks...)
	a.loose++
	if a.loose == mergeEvery {
		kept := len(a.pieces) - (mergeEvery - 1)
		piece.replaces = slices.Clone(a.pieces[kept:])
		a.pieces = a.pieces[:kept]
		piece.Start = piece.replaces[0].Start
		piece.chunks = a.recent
		a.recent = nil
		a.loose = 0
	}
	a.pieces = append(a.pieces, piece.Range)
	return piece
}

// compress returns a compressed copy of plain that takes no more memory than it needs.
func compress(c repo.Compression, plain []byte) repo.Chunk {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	*buf = c.Compress(*buf, plain)
	return slices.Clone(*buf)
}

// compressNow compresses plain before it returns, so the caller may reuse the bytes.
func (a *assembler) compressNow(plain []byte) chunk {
	value := compress(a.compression, plain)
	return func() repo.Chunk { return value }
}

// compressLater compresses the block at a position in the background or, if the assembler is lazy, when
// it is first needed. The block then goes back to the pool, so the caller must not use it again.
func (a *assembler) compressLater(block *[blockSize]byte, at wal.LSN) chunk {
	if a.lazy {
		return sync.OnceValue(func() repo.Chunk {
			defer blocks.Put(block)
			return compress(a.compression, block[:])
		})
	}
	previous := func() repo.Chunk { return nil }
	if len(a.whole) > 0 {
		previous = a.whole[len(a.whole)-1]
	} else {
		a.writer = a.newUnit(wal.Range{Start: at, End: at + wal.LSN(a.unit)}, a.takeBuffer())
	}
	writer := a.writer
	c := sync.OnceValue(func() repo.Chunk {
		buf := scratch.Get().(*[]byte)
		defer scratch.Put(buf)
		*buf = a.compression.Compress(*buf, block[:])
		blocks.Put(block)
		// The chunks go into the unit's object in order.
		previous()
		return writer.Add(*buf)
	})
	a.workers <- struct{}{}
	go func() {
		c()
		<-a.workers
	}()
	return c
}

// takeBuffer returns the buffer of a unit that is stored, or else one with room for WAL that
// compresses as usual.
func (a *assembler) takeBuffer() []byte {
	select {
	case buf := <-a.buffers:
		return buf
	default:
		return make([]byte, 0, a.unit/16*9)
	}
}

// wait returns the object's chunks once they are all compressed. The object lets go of them, so that it does
// not hold them through the upload.
func (p *pendingObject) wait() []repo.Chunk {
	values := make([]repo.Chunk, len(p.chunks))
	for i, c := range p.chunks {
		values[i] = c()
	}
	p.chunks = nil
	return values
}
