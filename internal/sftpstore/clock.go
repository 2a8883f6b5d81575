package sftpstore

import (
	"crypto/rand"
	"io/fs"
	"os"
	"time"

	"github.com/pkg/sftp"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// clockLasts is how long one reading of the server's clock will do.
const clockLasts = time.Minute

// keepClock reads the server's clock from an empty file, unless that was tried lately. Commands such
// as `expire` ask the time before they write anything. For a user who may not write, the local clock
// stands in.
func (s session) keepClock() {
	if tried := s.clockTried.Load(); tried != nil && time.Since(*tried) < clockLasts {
		return
	}
	started := time.Now()
	name := s.temp(rand.Text())
	f, err := s.create(name)
	if err == nil {
		_, err = s.observe(f, started)
		closeLater(f)
		_ = s.client.Remove(name)
	}
	if !lost(err) {
		s.clockTried.Store(&started)
	}
}

func (s session) create(name string) (*sftp.File, error) {
	f, err := s.client.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL)
	return f, about("create", name, err)
}

// observe returns the attributes of a file that was made after a local time, and notes its time,
// which SFTP gives to the second.
func (s session) observe(f *sftp.File, after time.Time) (fs.FileInfo, error) {
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	s.clock.Observe(after, time.Now(), info.ModTime(), time.Second+store.MtimeResolution)
	s.clockTried.Store(&after)
	return info, nil
}
