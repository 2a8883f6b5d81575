package citus

import (
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

var members = []repo.Member{{Group: 0, Host: "source-c", Port: 5432}, {Group: 1, Host: "source-w", Port: 5432}}

func group(n repo.Group) catalog.NodeGroup { return catalog.NodeGroup{Database: "app", Group: n} }

func placed(n repo.Group, host string, state *State) Placement {
	return Placement{NodeGroup: group(n), Address: Address{host, 6000}, State: state}
}

func TestDetach(t *testing.T) {
	leftovers := []Leftover{{Kind: 1, Name: hex.EncodeToString([]byte("public.o'x_102008")), Shard: 102008}}
	coordinator := State{NodeGroup: group(0), Members: members}
	worker := State{NodeGroup: group(1), Members: members}
	stale := State{NodeGroup: group(1), Members: []repo.Member{{Group: 1, Host: "older", Port: 5432}}}
	littered := State{NodeGroup: group(1), Members: members, Leftovers: leftovers}
	modern := State{NodeGroup: group(0), Members: members, HasJobs: true, HasCleanup: true}
	lost := Placement{NodeGroup: group(1), Address: Address{"lost", 6000}, Lost: true}
	elsewhere := Placement{NodeGroup: catalog.NodeGroup{Database: "other", Group: 1}}
	const atWorker = "'w', nodeport = 6000 WHERE groupid = 1"

	for _, c := range []struct {
		name       string
		state      State
		addresses  Addresses
		vacant     []catalog.NodeGroup
		fork       bool
		has, lacks string // in the statements
		note, err  string
	}{
		{name: "a worker's address", state: coordinator, addresses: Addresses{placed(1, "w", &worker), elsewhere}, has: atWorker},
		{name: "its own address", state: worker, addresses: Addresses{placed(1, "w", nil)}, has: "'self', nodeport = 7000 WHERE groupid = 1", lacks: "WHERE groupid = 0"},
		{name: "a stale copy", state: coordinator, addresses: Addresses{placed(1, "stale", &stale), placed(1, "w", &worker)}, has: atWorker},
		{name: "a lost copy", state: coordinator, addresses: Addresses{lost, placed(1, "w", nil)}, has: atWorker},
		{name: "only lost copies", state: coordinator, addresses: Addresses{lost, lost}, has: "'lost'", note: "did not have that database"},
		{name: "two equal claims", state: coordinator, addresses: Addresses{placed(1, "a", &worker), placed(1, "b", &worker)}, err: "several nodes are group 1"},
		{name: "an unprotected worker", state: coordinator, err: "--without source-w:5432"},
		{name: "a worker that is left out", state: coordinator, vacant: []catalog.NodeGroup{group(1)}, lacks: "WHERE groupid = 1"},
		{name: "a fork cancels jobs", state: modern, addresses: Addresses{placed(1, "w", nil)}, fork: true, has: "pg_dist_background_job"},
		{name: "a restore keeps them", state: modern, addresses: Addresses{placed(1, "w", nil)}, lacks: "pg_dist_background"},
		{name: "a Citus without jobs", state: worker, fork: true, lacks: "pg_dist_background"},
		{name: "leftovers", state: modern, addresses: Addresses{placed(1, "w", &littered)}, has: `(1, E'public.o\047x_102008', 102008)`, note: "clean-up removes"},
		{name: "leftovers without clean-up", state: coordinator, addresses: Addresses{placed(1, "w", &littered)}, lacks: "pg_dist_cleanup", note: "you should drop"},
		{name: "leftovers that the coordinator sees", state: littered, addresses: Addresses{placed(0, "c", &modern)}},
		{name: "leftovers that it does not", state: littered, addresses: Addresses{placed(0, "c", nil)}, note: "drop whatever"},
		{name: "missing shards", state: State{NodeGroup: group(1), Missing: []string{"102008"}}, note: "lacks 1 shards"},
	} {
		t.Run(c.name, func(t *testing.T) {
			d, err := c.state.Detach(c.addresses, Address{"self", 7000}, c.vacant, c.fork)
			if err != nil || c.err != "" {
				if err == nil || c.err == "" || !strings.Contains(err.Error(), c.err) {
					t.Fatalf("got the error %v, want %q", err, c.err)
				}
				return
			}
			script := strings.Join(d.Statements, "\n")
			if !strings.Contains(script, c.has) || c.lacks != "" && strings.Contains(script, c.lacks) {
				t.Errorf("want %q and not %q in:\n%s", c.has, c.lacks, script)
			}
			if notes := strings.Join(d.Notes, "\n"); !strings.Contains(notes, c.note) || c.note == "" && notes != "" {
				t.Errorf("the notes are %q, want %q", notes, c.note)
			}
			// Every address is wiped before any is set, so that none of the source's can be left.
			first := slices.IndexFunc(d.Statements, func(s string) bool { return strings.HasPrefix(s, "UPDATE pg_dist_node") })
			if !strings.Contains(d.Statements[first], nowhere) || strings.Contains(script, "source-") || !strings.HasSuffix(script, "COMMIT") {
				t.Errorf("the source may still be reached after:\n%s", script)
			}
		})
	}
}
