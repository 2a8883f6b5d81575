package citus

import (
	"fmt"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
)

// This file finds what a shard move or split had made at a node's stop. The coordinator
// notes each such thing for its clean-up, but in a transaction of its own, which the cut
// does not tie to the thing itself. So the note is written again where it is missing.

// Leftover is a shard, a subscription, a publication or a role that Citus should remove.
type Leftover struct {
	// Kind is the object_type of pg_dist_cleanup.
	Kind int `json:"kind"`
	// Name is in hex, since it may not be UTF-8.
	Name  string `json:"name"`
	Shard int64  `json:"shard"`
}

// shardsQuery pairs each table whose name is that of a shard with the table that it
// would be a shard of. Citus shortens a long name, and keeps more than 32 bytes of it.
const shardsQuery = `SELECT c.oid, c.relname, c.relnamespace, c.id, t.oid AS shell FROM ` +
	`(SELECT oid, relname, relnamespace, substring(relname FROM '^(.*)_[0-9]{1,18}$') AS stem, substring(relname FROM '_([0-9]{1,18})$')::int8 AS id ` +
	`FROM pg_class WHERE relkind IN ('r', 'p') AND oid NOT IN (SELECT logicalrelid FROM pg_dist_partition)) c ` +
	`JOIN pg_class t ON t.relnamespace = c.relnamespace AND left(t.relname, 16) = left(c.stem, 16) ` +
	`AND (t.relname = c.stem OR octet_length(c.relname) >= 60 AND starts_with(t.relname, left(c.stem, -9))) ` +
	`JOIN pg_dist_partition p ON p.logicalrelid = t.oid`

// leftoversQuery takes a table for a stray shard if Citus places that shard elsewhere.
// A split's shards are in no metadata before it commits, and the old one in none after:
// those must have a number that Citus could have given out, and their table's columns.
var leftoversQuery = fmt.Sprintf(`SELECT 1 AS kind, %s AS name, s.id AS shard FROM (%s) s LEFT JOIN pg_dist_shard d ON d.shardid = s.id `+
	`WHERE NOT EXISTS (SELECT FROM pg_dist_placement JOIN pg_dist_local_group USING (groupid) WHERE shardid = s.id) `+
	`AND (d.logicalrelid = s.shell OR d.shardid IS NULL `+
	`AND s.id BETWEEN least(%d, (SELECT min(shardid) FROM pg_dist_shard)) AND (SELECT max(shardid) + %d FROM pg_dist_shard) AND %s = %s) `+
	`UNION ALL SELECT 2, %s, 0 FROM pg_subscription WHERE subname ~ '^citus_shard_(move|split)_subscription_[0-9_]+$' `+
	`AND subdbid = (SELECT oid FROM pg_database WHERE datname = current_database()) `+
	`UNION ALL SELECT 4, %s, 0 FROM pg_publication WHERE pubname ~ '^citus_shard_(move|split)_publication_[0-9_]+$' `+
	`UNION ALL SELECT 5, %s, 0 FROM pg_authid WHERE rolname ~ '^citus_shard_(move|split)_subscription_role_[0-9_]+$' ORDER BY 1, 2`,
	pg.Hex(`format('%s.%I', s.relnamespace::regnamespace, s.relname)`), shardsQuery, schema.FirstShard, schema.ShardsAhead,
	columnsOf("s.oid"), columnsOf("s.shell"), pg.Hex("subname"), pg.Hex("pubname"), pg.Hex("rolname"))

// columnsOf returns SQL for the sorted names of a table's columns.
func columnsOf(table string) string {
	return `ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = ` + table + ` AND attnum > 0 AND NOT attisdropped ORDER BY attname)`
}

// text returns the leftover's name, decoded.
func (l Leftover) text() string {
	var name pg.Bytes
	// The server has encoded the name, so decoding cannot fail.
	_ = name.UnmarshalText([]byte(l.Name))
	return string(name)
}

// nameLeftovers lists the first few leftovers for a message.
func nameLeftovers(all []Leftover) string {
	const most = 5
	var names []string
	for _, l := range all[:min(len(all), most)] {
		names = append(names, human.Printable(l.text()))
	}
	if len(all) > most {
		names = append(names, fmt.Sprintf("and %d more", len(all)-most))
	}
	return strings.Join(names, ", ")
}

// recordLeftovers returns the statement by which a coordinator has a group's leftovers
// cleaned up. It is the coordinator that knows for certain where a shard belongs.
func recordLeftovers(group repo.Group, all []Leftover) string {
	// always is the policy_type by which Citus removes an object whatever became of its
	// operation.
	const always = 0
	var rows []string
	for _, l := range all {
		rows = append(rows, fmt.Sprintf("(%d, %s, %d)", l.Kind, pg.QuoteLiteral(l.text()), l.Shard))
	}
	return fmt.Sprintf("INSERT INTO pg_dist_cleanup (record_id, operation_id, object_type, object_name, node_group_id, policy_type) "+
		"SELECT nextval('pg_dist_cleanup_recordid_seq'), nextval('pg_dist_operationid_seq'), kind, name, %[1]d, %[2]d FROM (VALUES %[3]s) l (kind, name, shard) "+
		"WHERE NOT EXISTS (SELECT FROM pg_dist_placement WHERE shardid = shard AND groupid = %[1]d) "+
		"AND NOT EXISTS (SELECT FROM pg_dist_cleanup WHERE (object_type, object_name, node_group_id) = (kind, name, %[1]d))",
		group, always, strings.Join(rows, ", "))
}
