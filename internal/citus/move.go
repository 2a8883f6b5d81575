package citus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// syncLimit is how long Citus has to pass a new address on to its workers.
const syncLimit = 2 * time.Minute

// Move tells a live cluster that one of its nodes, which is reached at host, has a new
// address. It returns the databases that this concerned. If coordinator is nil, the
// coordinator is looked for where the node's own metadata says.
func Move(ctx context.Context, host pg.Host, coordinator *pg.Source, to Address) (databases []string, err error) {
	err = eachDatabase(ctx, host, func(name string, own *pg.SQL) error {
		row, err := own.Row(ctx, `SELECT g.groupid, n.nodename, n.nodeport FROM pg_dist_local_group g
			LEFT JOIN pg_dist_node n ON n.groupid = 0 AND n.noderole = 'primary'`)
		// A coordinator that is not listed in pg_dist_node has no address to change.
		if err != nil || row[0] == "0" && row[1] == "" {
			return err
		}
		databases = append(databases, name)
		if row[0] == "0" {
			return moveGroup(ctx, own, row[0], to)
		}
		port, _ := strconv.ParseUint(row[2], 10, 16)
		at := []pg.Host{host.At(row[1], uint16(port))}
		if coordinator != nil {
			at = coordinator.Hosts()
		} else if row[1] == "" {
			return fmt.Errorf("database %s does not say where its coordinator is; name that with --coordinator", name)
		}
		return moveWorker(ctx, at, name, row[0], to)
	})
	return databases, err
}

// connectPrimary connects to the first host that is a primary. It passes over those that are
// down or standbys, since the coordinator may have failed over too.
func connectPrimary(ctx context.Context, hosts []pg.Host, database string) (*pg.SQL, error) {
	var failures error
	for _, host := range hosts {
		db, err := host.SQL(ctx, database)
		if err == nil {
			var row []string
			row, err = db.Row(ctx, `SELECT pg_is_in_recovery()`)
			if err == nil && row[0] == "f" {
				return db, nil
			}
			db.Close()
		}
		failures = errors.Join(failures, fmt.Errorf("the coordinator at %s: %w", host, cmp.Or(err, errors.New("it is a standby"))))
	}
	return nil, failures
}

// moveWorker connects to the coordinator, and gives a worker's group its new address there.
func moveWorker(ctx context.Context, coordinator []pg.Host, database, group string, to Address) error {
	db, err := connectPrimary(ctx, coordinator, database)
	if err != nil {
		return fmt.Errorf("%w; name it with --coordinator", err)
	}
	defer db.Close()
	return moveGroup(ctx, db, group, to)
}

// moveGroup gives a group's primary its new address, through the coordinator.
func moveGroup(ctx context.Context, db *pg.SQL, group string, to Address) error {
	if _, err := db.Query(ctx, `SET lock_timeout = '1min'`); err != nil {
		return err
	}
	// The new primary may be listed as a secondary, and no two nodes can have one
	// address. citus_remove_node would need the dead primary, so the row is deleted
	// here; the change of address has Citus send the whole list to every worker.
	_, err := db.Query(ctx, `DELETE FROM pg_dist_node WHERE groupid = $1 AND noderole <> 'primary' AND nodename = $2 AND nodeport = $3`,
		group, to.Host, strconv.Itoa(to.Port))
	if err != nil {
		return err
	}
	// Force ends the sessions that still wait for the old address.
	rows, err := db.Query(ctx, `SELECT citus_update_node(nodeid, $2, $3, force => true, lock_cooldown => 1000) FROM pg_dist_node
		WHERE groupid = $1 AND noderole = 'primary'`, group, to.Host, strconv.Itoa(to.Port))
	if err == nil && len(rows) == 0 {
		// The node has left this database's cluster.
		return nil
	}
	// Citus passes the address on in the background, so this waits until the workers concerned
	// have it.
	for start := time.Now(); err == nil; {
		rows, err = db.Query(ctx, `SELECT nodename, nodeport FROM pg_dist_node
			WHERE $1 IN (0, groupid) AND groupid <> 0 AND noderole = 'primary' AND isactive AND hasmetadata AND NOT metadatasynced`, group)
		if len(rows) == 0 {
			break
		}
		if err := clock.Sleep(ctx, 100*time.Millisecond); err != nil {
			return err
		}
		if time.Since(start) > syncLimit {
			return fmt.Errorf("the coordinator has the new address, and cannot pass it on to the worker at %s:%s; check that one's listen_addresses and pg_hba.conf, or --address", rows[0][0], rows[0][1])
		}
	}
	return err
}
