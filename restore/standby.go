package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// A standby keeps these files in pg_wal, which no backup includes.
const (
	fetchDir   = "pg_wal/" + archive.FetchDir
	accessFile = fetchDir + "/access.json"
	ownerFile  = fetchDir + "/recovery"
)

// Standby says how a node goes on following its primary.
type Standby struct {
	// Primary is a connection string, or empty to follow the archive alone.
	Primary string
	Delay   time.Duration

	// Access is what `tidemark wal-fetch --access` needs to read the archive.
	Access []byte
	// Program is the tidemark command that the standby runs. Empty means this program.
	// It is a path on this host, so it is not sent to another.
	Program string `json:"-"`
}

// fetchArgs returns wal-fetch's command line, without the WAL file's name and destination.
func (s *Standby) fetchArgs() ([]string, error) {
	program, err := s.program()
	return []string{program, "wal-fetch", "--access", accessFile}, err
}

// follow adds a standby's settings.
func (n *Node) follow(ctx context.Context, tree *pgconf.Tree) error {
	args, err := n.spec.Standby.fetchArgs()
	if err != nil {
		return err
	}
	args[0] = strings.ReplaceAll(pg.ShellQuote(args[0]), "%", "%%")
	tree.Set("restore_command", strings.Join(args, " ")+" --standby %f %p")
	tree.Set("recovery_target_timeline", "latest")
	tree.Set("hot_standby", "on")
	if n.besidePrimary() {
		tree.Set("recovery_end_command", openLinksCommand)
	}
	if s := n.spec.Standby; s.Primary != "" {
		// While the server tries to connect it reads no archive, and it ignores connect_timeout.
		tree.Set("primary_conninfo", pg.WithDefault(s.Primary, "tcp_user_timeout", "15000"))
	} else if l, _, err := n.system.Lease().Get(ctx); err == nil && l.Interval > 0 {
		// Each try costs a dozen requests, so the server retries at a pace that suits the agent's interval.
		tree.Set("wal_retrieve_retry_interval", fmt.Sprint(min(max(l.Interval/4, 500*time.Millisecond), 15*time.Second).Milliseconds()))
	}
	if delay := n.spec.Standby.Delay; delay > 0 {
		tree.Set("recovery_min_apply_delay", fmt.Sprint(delay.Milliseconds()))
	}
	return nil
}

// standBy turns the restored files into a standby, which replays by itself, and checks that its user can
// fetch WAL.
func (n *Node) standBy(ctx context.Context) error {
	user := n.cluster.User
	err := user.Mkdir(n.path(fetchDir))
	for name, data := range map[string][]byte{accessFile: n.spec.Standby.Access, ownerFile: []byte(n.spec.ID), "standby.signal": nil} {
		err = errors.Join(err, user.WriteFile(n.path(name), data))
	}
	if err != nil {
		return err
	}
	if n.besidePrimary() {
		if err := closeLinks(n.cluster.Dir); err != nil {
			return err
		}
	}
	if n.besidePrimary() && n.spec.Standby.Primary != "" {
		n.notef("its primary is on this host, so a CREATE TABLESPACE there stops this standby rather than let it into the primary's directory; start it again, and it gets one of its own")
	}
	// The server would wait in silence for WAL that its user cannot read.
	args, err := n.spec.Standby.fetchArgs()
	if err != nil {
		return err
	}
	first := wal.SegmentName(n.plan.History.At(n.plan.Start).Timeline, n.plan.Start, n.plan.SegmentSize)
	cmd := user.Command(ctx, args[0], append(args[1:], first, n.path(workDir, first))...)
	cmd.Dir = n.cluster.Dir
	if err := n.releaseControl(); err != nil {
		return err
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		cause, _, _ := strings.Cut(strings.TrimPrefix(strings.TrimSpace(string(out)), "tidemark: "), "; ")
		return fmt.Errorf("user %s, who runs the server, cannot fetch its WAL: %s; let that user run %s and read the repository", user.Name, cmp.Or(cause, err.Error()), args[0])
	}
	return nil
}

// awaitStandby takes the outcome of starting a standby and, if it started, waits for it to catch up. A
// failure after replay has begun is blamed on the backup.
func (n *Node) awaitStandby(ctx context.Context, err error) error {
	if err == nil {
		err = n.catchUp(ctx)
	}
	if err != nil && archive.Position(n.cluster.Dir, n.plan.SegmentSize) != 0 {
		return n.blameBackup(ctx, fmt.Errorf("replay: %w", err))
	}
	return err
}

// catchUp waits until a running standby has asked for the last of the planned WAL.
func (n *Node) catchUp(ctx context.Context) error {
	const stuck = 10 * time.Minute
	total := n.plan.Replay().Len()
	last := n.plan.LastRecord.Floor(n.plan.SegmentSize)
	var reached wal.LSN
	moved := time.Now()
	for {
		pid, status := pg.Postmaster(n.cluster.Dir)
		if at := archive.Position(n.cluster.Dir, n.plan.SegmentSize); at > reached {
			reached = at
			moved = time.Now()
			n.report(progress.Replay, min(wal.Range{Start: n.plan.Start, End: at}.Len(), total-1), total)
		}
		switch {
		case pid == 0:
			return fmt.Errorf("the standby stopped: %s", n.cluster.LastWords())
		case status == "ready" && (reached >= last || n.spec.Standby.Delay > 0 || n.streams()):
			n.report(progress.Replay, total, total)
			return nil
		case time.Since(moved) > stuck:
			return fmt.Errorf("the standby has not got past %s: %s", reached, n.cluster.LastWords())
		}
		if err := clock.Sleep(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
}

// streams reports whether the primary has sent the last of the planned WAL, which
// it does once the archive fails to.
func (n *Node) streams() bool {
	name := wal.SegmentName(n.plan.Timeline, n.plan.LastRecord, n.plan.SegmentSize)
	f, err := os.Open(n.path("pg_wal", name))
	if err != nil {
		return false
	}
	defer f.Close()
	page := make([]byte, wal.PageSize)
	_, err = f.ReadAt(page, int64(n.plan.LastRecord.Floor(wal.PageSize)%wal.LSN(n.plan.SegmentSize)))
	return err == nil && wal.IsPageAt(page, n.plan.LastRecord.Floor(wal.PageSize))
}

// Retire removes what a standby needed for following, once it has been promoted.
func Retire(pgdata string) error {
	openLinks(pgdata)
	return os.RemoveAll(filepath.Join(pgdata, fetchDir))
}

func (s *Standby) program() (string, error) {
	if s != nil && s.Program != "" {
		return s.Program, nil
	}
	return os.Executable()
}
