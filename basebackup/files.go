package basebackup

import (
	"bytes"
	"fmt"
	"io"
	"path"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// twoPhaseHeader is enough of a file in pg_twophase to hold its gid.
	twoPhaseHeader = 512

	// maxWarnings limits the warnings of which there can be any number, such as those about single files.
	maxWarnings = 100
)

// addFile adds a file of the server's, and notes what it says about the server.
func (j *job) addFile(to *packer, name repo.Path, size int64, r io.Reader) error {
	switch {
	case name == pg.LogFile, strings.HasPrefix(string(name), path.Dir(pgconf.CapturedPath)+"/"):
		return nil
	case name == "pg_hba.conf":
		j.hasHBA = true
	case (name == pgconf.MainFile || name == pgconf.AutoFile) && size <= pgconf.MaxFile && !j.configChecked && j.configProblem != nil:
		text := make([]byte, size)
		if _, err := io.ReadFull(r, text); err != nil {
			return err
		}
		for _, line := range pgconf.Unreadable(string(name), string(text)) {
			j.warnUnstartable(fmt.Sprintf("%s, line %d: syntax error", name, line.Number))
		}
		r = bytes.NewReader(text)
	case path.Dir(string(name)) == "pg_twophase":
		header := make([]byte, min(size, twoPhaseHeader))
		if _, err := io.ReadFull(r, header); err != nil {
			return err
		}
		// A file that cannot be parsed was being written or removed, so its transaction is in the backup's
		// WAL.
		if x, err := wal.ParsePrepare(j.conn.Version, header); err == nil {
			j.sourceInfo.Prepared = append(j.sourceInfo.Prepared, wal.Prepared{XID: x.XID, GID: x.GID, Time: x.Time})
		}
		r = io.MultiReader(bytes.NewReader(header), r)
	case size <= repo.SignLength && !holdsData(string(name)) || path.Ext(string(name)) == ".json":
		start := make([]byte, min(size, repo.SignLength))
		if _, err := io.ReadFull(r, start); err != nil {
			return err
		}
		if repo.IsMarker(string(name), start) {
			return repositoryError(path.Dir(string(name)))
		}
		if repo.IsKey(start) {
			j.warnf("%s, a key file, is inside the data directory and is not backed up; keep it somewhere else", name)
			return nil
		}
		r = io.MultiReader(bytes.NewReader(start), r)
	}
	return to.addStream(name, size, r)
}

// warnUnstartable warns of a fault in the configuration that would keep the server from starting again.
func (j *job) warnUnstartable(problem string) {
	if len(j.sourceInfo.Warnings) < maxWarnings {
		j.warnf("the server would not start again with its configuration as it is: %s", problem)
	}
}

// noteLacking records a path of the data directory that the backup does not have, and warns of it.
func (j *job) noteLacking(name, reason string) {
	j.sourceInfo.Lacks = append(j.sourceInfo.Lacks, repo.Path(name))
	if len(j.sourceInfo.Warnings) < maxWarnings {
		j.warnf("%s %s, and is not backed up", name, reason)
	}
}

// repositoryError is the error for a repository that lies inside the data directory.
func repositoryError(dir string) error {
	return fmt.Errorf("%s, a repository, is inside the data directory, and every backup would hold all those before it; move it somewhere else", dir)
}

// warnOfConfiguration warns if the configuration is not in the data directory and could not be captured
// either.
func (j *job) warnOfConfiguration() {
	if j.configProblem != nil && !j.hasHBA {
		j.sourceInfo.Warnings = append(j.sourceInfo.Warnings, fmt.Sprintf(
			"the server's configuration is outside its data directory and could not all be read (%v); a recovered server will admit only its owner. Run the agent on the server's host as its system user, with a role that has pg_read_all_settings",
			j.configProblem))
	}
}
