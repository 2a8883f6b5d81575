package harness

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// templates are data directories that were never started, by initdb's command line.
var templates = struct {
	sync.Mutex
	dirs map[string]string
}{dirs: map[string]string{}}

// initDB makes the server's directory. Copying one takes a tenth of initdb's time.
func (s *Server) initDB(options []string) {
	s.lab.Helper()
	run := func(dir string) {
		s.Tool("initdb", slices.Concat([]string{"-D", dir, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"}, options)...)
	}
	if slices.Contains(options, "--waldir") {
		run(s.Dir)
		return
	}
	templates.Lock()
	defer templates.Unlock()
	key := s.Bin + " " + strings.Join(options, " ")
	if templates.dirs[key] == "" {
		dir := filepath.Join(root, fmt.Sprint("template", len(templates.dirs)))
		Check(s.lab, errors.Join(os.RemoveAll(dir), User.Mkdir(dir)))
		run(dir)
		templates.dirs[key] = dir
	}
	s.copyFrom(templates.dirs[key])
	// As with initdb, the identifier tells when the cluster was made.
	now := time.Now()
	Check(s.lab, setSystemID(s.Dir, wal.SystemID(now.Unix())<<32|wal.SystemID(now.Nanosecond())))
}

func (s *Server) copyFrom(dir string) {
	s.lab.Helper()
	if out, err := User.Command(context.Background(), "cp", "-a", dir, s.Dir).CombinedOutput(); err != nil {
		s.lab.Fatalf("%v: %s", err, out)
	}
}

// setSystemID makes a copy a cluster of its own. The identifier begins the
// control file, and is in the first page header of each WAL segment.
func setSystemID(dir string, id wal.SystemID) error {
	control, err := pg.ReadControl(dir)
	if err != nil {
		return err
	}
	// The checksum follows the fields, of which each version has another number.
	table, end := crc32.MakeTable(crc32.Castagnoli), 8
	for crc32.Checksum(control[:end], table) != binary.NativeEndian.Uint32(control[end:]) {
		if end += 4; end+4 > len(control) {
			return fmt.Errorf("the control file in %s has no checksum", dir)
		}
	}
	binary.NativeEndian.PutUint64(control, uint64(id))
	binary.NativeEndian.PutUint32(control[end:], crc32.Checksum(control[:end], table))

	const afterShortHeader = 24
	segments, _ := filepath.Glob(filepath.Join(dir, "pg_wal", "0*"))
	for _, segment := range segments {
		err = errors.Join(err, overwrite(segment, control[:8], afterShortHeader))
	}
	return errors.Join(err, overwrite(filepath.Join(dir, pg.ControlFile), control, 0))
}

func overwrite(path string, p []byte, at int64) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(p, at)
	return errors.Join(err, f.Close())
}
