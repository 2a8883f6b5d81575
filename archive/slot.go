package archive

import (
	"context"
	"fmt"

	"github.com/jackc/pglogrepl"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// These are the SQLSTATEs that steer the shipper.
const (
	codeNoFile       = "58P01" // the server has removed the WAL asked for
	codeDuplicate    = "42710"
	codeUndefined    = "42704"
	codeInUse        = "55006"
	codeInvalidated  = "55000"
	codeShuttingDown = "57P03"
	codeSlotsFull    = "53400"
)

// slot is a physical replication slot.
type slot struct {
	name    string
	restart wal.LSN // zero if the server will not tell
	// holder is the session of a temporary slot that the stream does not use.
	holder *pg.Conn
}

// release closes the session that holds a temporary slot, if there is one.
func (sl slot) release() {
	if sl.holder != nil {
		sl.holder.Close()
	}
}

// holdSlot opens the slot. A temporary one can be advanced only by the session that made it, so where the
// stream withholds its flush position, the slot gets a session of its own.
func (s *Shipper) holdSlot(ctx context.Context, conn *pg.Conn, quorum pg.Quorum) (slot, error) {
	if !s.Temporary || !s.withholdsFlush(quorum) {
		return s.openSlot(ctx, conn)
	}
	holder, err := conn.Host.Replicate(ctx)
	if err != nil {
		return slot{}, err
	}
	sl, err := s.openSlot(ctx, holder)
	sl.holder = holder
	if err != nil {
		sl.release()
	}
	return sl, err
}

// openSlot finds or makes the node's slot. A new one reserves WAL at once, so
// that none is lost before the stream starts.
func (s *Shipper) openSlot(ctx context.Context, conn *pg.Conn) (slot, error) {
	if s.Pushed {
		mode, err := conn.Show(ctx, "archive_mode")
		if err == nil && mode == "off" {
			err = pg.Setupf("archive_mode is off on %s, so without a slot nothing keeps its WAL; set it on, with `tidemark wal-push %%p` as archive_command, or leave --no-slot out", conn.Host)
		}
		return slot{}, err
	}
	sl := slot{name: s.Node.SlotName()}
	for {
		err := createSlot(ctx, conn, sl.name, s.Temporary)
		existed := pg.Code(err) == codeDuplicate
		switch {
		case pg.Code(err) == codeSlotsFull, pg.Code(err) == codeInvalidated:
			return sl, pg.Setupf("make a replication slot on %s: %w; Tidemark needs wal_level = replica and one of max_replication_slots", conn.Host, err)
		case err != nil && !existed:
			return sl, fmt.Errorf("make a replication slot on %s: %w", conn.Host, err)
		case !existed && !s.Temporary:
			s.Log.Info("made a replication slot; if this agent is ever removed, drop the slot, or it fills the server's disk", "slot", sl.name)
		}
		var known bool
		sl.restart, known, err = ReadSlot(ctx, conn, sl.name)
		if err != nil || !existed || !known || sl.restart != 0 {
			return sl, err
		}
		if err := s.dropLostSlot(ctx, conn); err != nil {
			return sl, err
		}
	}
}

// createSlot makes a physical slot that reserves WAL at once.
func createSlot(ctx context.Context, conn *pg.Conn, name string, temporary bool) error {
	// The library has no option for RESERVE_WAL, but puts this field where it goes.
	_, err := pglogrepl.CreateReplicationSlot(ctx, conn.PG, name, "", pglogrepl.CreateReplicationSlotOptions{
		Temporary: temporary, Mode: pglogrepl.PhysicalReplication, SnapshotAction: "RESERVE_WAL",
	})
	return err
}

// dropLostSlot drops the node's slot after the server has invalidated it, so that it can be made again.
func (s *Shipper) dropLostSlot(ctx context.Context, conn *pg.Conn) error {
	s.Log.Warn("the server gave up the replication slot; making it again", "slot", s.Node.SlotName())
	err := pglogrepl.DropReplicationSlot(ctx, conn.PG, s.Node.SlotName(), pglogrepl.DropReplicationSlotOptions{})
	if err != nil && pg.Code(err) != codeUndefined {
		return fmt.Errorf("drop the replication slot: %w", err)
	}
	return nil
}

// dropIdleSlots removes the node's slot from the hosts that the stream has left,
// where it would keep WAL until the disk is full. The server refuses to drop
// one that is in use.
func (st *stream) dropIdleSlots(ctx context.Context) {
	name := st.Node.SlotName()
	for _, host := range st.Source.Hosts() {
		if host == st.conn.Host && !st.Pushed {
			continue
		}
		conn, err := host.Replicate(ctx)
		if err != nil {
			continue
		}
		// This host may be the stream's own under a second name. A stream that does not use the slot does not
		// keep it from being dropped, so it is spared here.
		own := !st.Pushed && !st.confirmer.withSlot && !conn.Standby && conn.Timeline == st.conn.Timeline
		restart, known, err := ReadSlot(ctx, conn, name)
		if err == nil && (restart != 0 || !known) && conn.System == st.conn.System && !own &&
			pglogrepl.DropReplicationSlot(ctx, conn.PG, name, pglogrepl.DropReplicationSlotOptions{}) == nil {
			st.Log.Info("dropped a replication slot that is no longer streamed from", "host", host.String(), "slot", name)
		}
		conn.Close()
	}
}

// ReadSlot returns where the slot's WAL starts, which is zero for a lost or absent slot.
func ReadSlot(ctx context.Context, conn *pg.Conn, name string) (restart wal.LSN, known bool, err error) {
	var text string
	if conn.Version >= 15 {
		rows, err := conn.Command(ctx, "READ_REPLICATION_SLOT "+name)
		if err != nil || len(rows) != 1 || len(rows[0]) < 2 {
			return 0, false, err
		}
		text = rows[0][1]
	} else {
		text, known = querySlot(ctx, conn.Host, name)
		if !known {
			return 0, false, nil
		}
	}
	if text != "" {
		restart, err = wal.ParseLSN(text)
	}
	return restart, true, err
}

// querySlot reads a slot's restart_lsn by SQL, for a server before version 15. It reports false if that
// fails, as when the role may not connect for SQL.
func querySlot(ctx context.Context, host pg.Host, name string) (restart string, ok bool) {
	db, err := host.SQL(ctx, "")
	if err != nil {
		return "", false
	}
	defer db.Close()
	row, err := db.Row(ctx, "SELECT restart_lsn FROM pg_replication_slots WHERE slot_name = $1", name)
	if err != nil {
		return "", false
	}
	return row[0], true
}
