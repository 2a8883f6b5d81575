package doctor

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/basebackup"
	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/progress"
)

const (
	// sendersNeeded counts the agent's stream, its probe, a backup and one short-lived
	// connection.
	sendersNeeded = 4

	// skewWarning allows for a store that tells the time only to the second.
	skewWarning = 3 * time.Second
)

// checkServer makes the checks that need a connection to the server.
func (e *checker) checkServer(ctx context.Context) {
	conn, err := e.Source.Connect(ctx)
	if err != nil {
		e.explain(Failure, "connection", err, "check --source")
		return
	}
	defer conn.Close()
	e.versions = append(e.versions, conn.Version)
	kind := "primary"
	if conn.Standby {
		kind = "standby"
	}
	e.ok("connection", "role %s can replicate from PostgreSQL %d at %s, a %s", conn.User, conn.Version, conn.Host, kind)
	rows, err := conn.Command(ctx, "SHOW ALL")
	if err != nil {
		e.explain(Failure, "settings", err, "see the server's log")
		return
	}
	settings := map[string]string{}
	for _, row := range rows {
		settings[row[0]] = row[1]
	}
	if r := e.Copies[0].Repo; r != nil {
		if err := archive.Admit(ctx, r.Formation(e.Formation).Node(e.Node), conn); err != nil {
			e.explain(Failure, "identity", err, "check --source and --node")
		} else {
			e.ok("identity", "the server may archive as node %s", e.Node)
		}
	}
	e.checkSettings(conn, settings)
	e.checkPrivileges(ctx, conn, settings["citus.version"] != "")
	e.checkConfiguration(ctx, conn)
	e.checkFiles(ctx, conn)
	db, err := conn.Host.SQL(ctx, "")
	if err != nil {
		e.report(Warning, "slots", "without an ordinary connection, the free slots and the server's clock cannot be checked", "let the role connect to a database too")
		return
	}
	defer db.Close()
	e.checkSlots(ctx, db, settings)
	e.checkClock(ctx, db)
	if e.NoSlot {
		e.checkArchiver(ctx, db)
	}
}

// checkArchiver reports an archive_command whose last attempt failed.
func (e *checker) checkArchiver(ctx context.Context, db *pg.SQL) {
	rows, err := db.Query(ctx, `SELECT last_failed_wal FROM pg_stat_archiver WHERE last_failed_time > coalesce(last_archived_time, '-infinity')`)
	if err != nil {
		e.explain(Warning, "archiver", err, "let the role read pg_stat_archiver")
	} else if len(rows) > 0 {
		e.report(Failure, "archiver", "archive_command fails on "+rows[0][0]+", and the server keeps all WAL from there on", "see the server's log for the reason")
	}
}

// checkSettings judges the server's settings by the options that the agent would run with.
func (e *checker) checkSettings(conn *pg.Conn, s map[string]string) {
	before := len(e.findings)
	flag := func(wrong bool, level Level, message, fix string) {
		if wrong {
			e.report(level, "settings", message, fix)
		}
	}
	senders, _ := strconv.Atoi(s["max_wal_senders"])
	quorum := pg.ParseQuorum(s["synchronous_standby_names"], conn.Application)
	flag(senders < sendersNeeded, Failure, fmt.Sprintf("max_wal_senders is %d, and the agent uses up to %d", senders, sendersNeeded),
		"ALTER SYSTEM SET max_wal_senders = 10, and restart the server")
	flag(s["fsync"] == "off", Warning, "fsync is off, so a crash can lose WAL that is already archived", "ALTER SYSTEM SET fsync = on, and reload")
	flag(s["full_page_writes"] == "off" && conn.Standby, Failure, "full_page_writes is off, and a standby cannot be backed up without it",
		"ALTER SYSTEM SET full_page_writes = on on the primary, and reload")
	flag(s["data_checksums"] == "off", Warning, "data checksums are off, so backups cannot notice corrupt pages", "run pg_checksums --enable while the server is stopped")
	flag(!e.Sync && quorum.Named, Warning,
		fmt.Sprintf("synchronous_standby_names names %q, so the agent counts as a synchronous standby although --sync is not set", conn.Application),
		"pass --sync if that is meant; or else take the name out, or give the agent another application_name in --source")
	flag(e.Sync && quorum.Wildcard && !quorum.Named, Warning,
		"with --sync, the * in synchronous_standby_names lets the agent confirm a commit in a standby's place",
		"list the standbys by name, with the agent among them only if that is meant")
	flag(e.Sync && !quorum.Named && !quorum.Wildcard, Warning, "--sync protects no commit, since synchronous_standby_names does not name the agent",
		fmt.Sprintf("ALTER SYSTEM SET synchronous_standby_names = '%s', and reload", conn.Application))
	flag(e.NoSlot && s["archive_mode"] == "off", Failure, "archive_mode is off, and --no-slot leaves keeping WAL to it",
		"set archive_mode = on and archive_command = 'tidemark wal-push %p', and restart the server")
	command, visible := s["archive_command"]
	// WAL-G has a command of the same name.
	pushes := strings.Contains(strings.ReplaceAll(command, "wal-g wal-push", ""), "wal-push")
	flag(e.NoSlot && s["archive_mode"] != "off" && visible && !pushes, Warning,
		"archive_command does not name Tidemark's wal-push, so WAL may be lost while the agent is down",
		"ALTER SYSTEM SET archive_command = 'tidemark wal-push %p' with the agent's options, and reload; a script that runs it will do too")
	flag(e.NoSlot && s["archive_timeout"] == "0", Warning, "archive_timeout is 0, so while the agent is down only full segments are stored",
		"ALTER SYSTEM SET archive_timeout = 60, and reload")
	if len(e.findings) == before {
		e.ok("settings", "wal_level is %s, with %d WAL senders", s["wal_level"], senders)
	}
}

// checkPrivileges checks that the role can read the configuration and, with Citus, its
// metadata.
func (e *checker) checkPrivileges(ctx context.Context, conn *pg.Conn, hasCitus bool) {
	configuration, direct := basebackup.Abilities(ctx, conn)
	switch {
	case configuration != nil:
		e.report(Warning, "privileges", fmt.Sprintf("the server's configuration cannot be read (%v), so any that is outside its data directory is not backed up", configuration),
			fmt.Sprintf("GRANT pg_read_all_settings TO %s, let it connect to a database, and run the agent as the server's system user", pg.QuoteIdent(conn.User)))
	case direct != nil:
		e.ok("privileges", "the configuration can be read; backups come over the connection, because %v", direct)
	default:
		e.ok("privileges", "the configuration and the data directory can be read")
	}
	if !hasCitus {
		return
	}
	if _, err := citus.Decided(ctx, conn.Host); err != nil {
		e.explain(Failure, "Citus", err, "let the role read Citus's metadata in every database")
	} else {
		e.ok("Citus", "its metadata can be read")
	}
}

// checkSlots checks that the agent has or can get a replication slot, that none of Tidemark's
// is abandoned, and that the WAL which a slot keeps has a sensible limit.
func (e *checker) checkSlots(ctx context.Context, db *pg.SQL, settings map[string]string) {
	rows, err := db.Query(ctx, `SELECT slot_name, active, coalesce(wal_status, ''), coalesce(
		CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_lsn() END - restart_lsn, 0) FROM pg_replication_slots`)
	if err != nil {
		e.explain(Warning, "slots", err, "let the role read pg_replication_slots")
		return
	}
	before := len(e.findings)
	own := ""
	has := false
	if r := e.Copies[0].Repo; r != nil {
		own = r.Formation(e.Formation).Node(e.Node).SlotName()
	}
	for _, row := range rows {
		kept, _ := strconv.ParseInt(row[3], 10, 64)
		has = has || row[0] == own
		switch {
		case row[0] == own && row[2] == "lost":
			e.report(Failure, "slots", "the server has dropped WAL that the agent's slot kept", "start the agent, which records the gap and takes a backup")
		case strings.HasPrefix(row[0], "tidemark_") && row[1] == "f" && row[0] != own:
			e.report(Warning, "slots", fmt.Sprintf("slot %s has no agent, and keeps %s of WAL", row[0], progress.Bytes(kept)),
				fmt.Sprintf("start its agent, or SELECT pg_drop_replication_slot('%s')", row[0]))
		}
	}
	most, _ := strconv.Atoi(settings["max_replication_slots"])
	limit, _ := human.ParseSize(settings["max_slot_wal_keep_size"])
	segment, _ := human.ParseSize(settings["wal_segment_size"])
	switch {
	case e.NoSlot:
	case !has && len(rows) >= most:
		e.report(Failure, "slots", fmt.Sprintf("all %d replication slots are in use, and the agent needs one", most),
			fmt.Sprintf("ALTER SYSTEM SET max_replication_slots = %d, and restart the server; or drop one", most+4))
	case settings["max_slot_wal_keep_size"] == "-1":
		e.report(Warning, "slots", "max_slot_wal_keep_size is not set, so a long outage of the agent or the store can fill the server's disk",
			"ALTER SYSTEM SET max_slot_wal_keep_size to the disk that you can spare, such as '50GB', and reload")
	case limit < 16*segment:
		e.report(Warning, "slots", "max_slot_wal_keep_size is only "+settings["max_slot_wal_keep_size"]+", so a short outage leaves a gap in the window",
			"raise max_slot_wal_keep_size to some hours of WAL, and reload")
	}
	if len(e.findings) == before {
		e.ok("slots", "%d of %d are in use", len(rows), most)
	}
}

// checkClock compares the server's clock with the store's.
func (e *checker) checkClock(ctx context.Context, db *pg.SQL) {
	asked := time.Now()
	row, err := db.Row(ctx, `SELECT (extract(epoch FROM clock_timestamp()) * 1e6)::int8`)
	if err != nil || e.Copies[0].Store == nil {
		return
	}
	micros, _ := strconv.ParseInt(row[0], 10, 64)
	lo, _ := e.Copies[0].Store.Clock().Bounds(asked)
	_, hi := e.Copies[0].Store.Clock().Bounds(time.Now())
	server := time.UnixMicro(micros)
	if off := max(lo.Sub(server), server.Sub(hi)); off > skewWarning {
		e.report(Warning, "clock", fmt.Sprintf("the server's clock is %s off the store's, and target times go by the server's", human.Duration(off)),
			"run NTP on the server, as with `timedatectl set-ntp true`")
	} else {
		e.ok("clock", "the server's is within %s of the store's", skewWarning)
	}
}
