package lazy

import "os"

// Kill leaves a set as the death of its process would: nothing more is committed.
func (s *Set) Kill() {
	s.readingAhead.stop()
	s.closeFiles()
}

// PowerOff is Kill, and also loses what a power cut may: lose is asked about each half of each page that is
// not durable, which becomes zeros if it says so.
func (s *Set) PowerOff(lose func() bool) error {
	s.readingAhead.stop()
	defer s.closeFiles()
	for _, f := range s.files {
		backing, err := f.tree.open(f.name, os.O_WRONLY, 0)
		if err != nil {
			continue
		}
		defer backing.Close()
		info, err := backing.Stat()
		if err != nil {
			return err
		}
		for gap := range s.durable.gaps(f.pages) {
			for at := f.offsetOf(gap.from); at < min(f.offsetOf(gap.to), info.Size()); at += pageSize / 2 {
				if lose() {
					if _, err := backing.WriteAt(make([]byte, min(pageSize/2, info.Size()-at)), at); err != nil {
						return err
					}
				}
			}
		}
	}
	return nil
}
