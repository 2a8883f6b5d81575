package lazy

import (
	"iter"
	"math/bits"
	"sync/atomic"
)

// pageRange is the pages from one up to another.
type pageRange struct{ from, to int64 }

func (r pageRange) empty() bool { return r.from >= r.to }

// clip returns the part of another range that lies in this one.
func (r pageRange) clip(other pageRange) pageRange {
	from := min(max(r.from, other.from), r.to)
	return pageRange{from, max(from, min(r.to, other.to))}
}

const wordBits = 64

// bitmap has a bit for each page. It can be read while it is changed.
type bitmap []atomic.Uint64

func wordsFor(pages int64) int64 { return (pages + wordBits - 1) / wordBits }

func newBitmap(pages int64) bitmap { return make(bitmap, wordsFor(pages)) }

// words yields the index of each word that a range touches, with the range's bits in it.
func (r pageRange) words() iter.Seq2[int64, uint64] {
	return func(yield func(int64, uint64) bool) {
		for at := r.from; at < r.to; {
			word := at / wordBits
			end := min(r.to, (word+1)*wordBits)
			if !yield(word, ^uint64(0)>>(wordBits-(end-at))<<(at%wordBits)) {
				return
			}
			at = end
		}
	}
}

func (b bitmap) has(page int64) bool { return b[page/wordBits].Load()>>(page%wordBits)&1 == 1 }

// hasAll reports whether every bit of a range is set.
func (b bitmap) hasAll(r pageRange) bool { return b.next(r, false) >= r.to }

// set sets a range's bits, and returns how many were clear.
func (b bitmap) set(r pageRange) (added int64) {
	for word, mask := range r.words() {
		added += int64(bits.OnesCount64(mask &^ b[word].Or(mask)))
	}
	return added
}

func (b bitmap) clear(r pageRange) {
	for word, mask := range r.words() {
		b[word].And(^mask)
	}
}

// copy sets the bits of a range that another bitmap has set, and returns how many were clear.
func (b bitmap) copy(other bitmap, r pageRange) (added int64) {
	for word, mask := range r.words() {
		if wanted := mask & other[word].Load(); wanted != 0 {
			added += int64(bits.OnesCount64(wanted &^ b[word].Or(wanted)))
		}
	}
	return added
}

// next returns the first page of a range whose bit has a value, or the range's end.
func (b bitmap) next(r pageRange, value bool) int64 {
	for word, mask := range r.words() {
		found := b[word].Load()
		if !value {
			found = ^found
		}
		if found&mask != 0 {
			return word*wordBits + int64(bits.TrailingZeros64(found&mask))
		}
	}
	return r.to
}

// gaps yields the runs of clear bits in a range.
func (b bitmap) gaps(r pageRange) iter.Seq[pageRange] {
	return func(yield func(pageRange) bool) {
		for at := b.next(r, false); at < r.to; {
			end := b.next(pageRange{at + 1, r.to}, true)
			if !yield(pageRange{at, end}) {
				return
			}
			at = b.next(pageRange{end, r.to}, false)
		}
	}
}

// setAtEnd counts the bits that are set at the end of a range, back to the last clear one.
func (b bitmap) setAtEnd(r pageRange) int64 {
	count := r.to - r.from
	for gap := range b.gaps(r) {
		count = r.to - gap.to
	}
	return count
}
