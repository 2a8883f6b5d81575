package restore

import (
	"context"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file has the steps for a database with Citus.

// inspectCitus reads a database's Citus metadata into d.citus. If the WAL of any node ends early, it also
// inspects the rows and notes what it finds.
func (n *Node) inspectCitus(ctx context.Context, d *database) error {
	var rolledBack []wal.GID
	for _, node := range n.spec.Plan.Nodes {
		for _, doubt := range node.InDoubt {
			if doubt.Outcome == cut.MustRollBack && doubt.GID != "" {
				rolledBack = append(rolledBack, doubt.GID)
			}
		}
	}
	run := func(statements ...string) ([]byte, error) { return n.run(ctx, d.Name, statements...) }
	state, err := citus.Inspect(string(d.Name), rolledBack, run)
	if err != nil {
		return err
	}
	d.citus = &state
	if !slices.ContainsFunc(n.spec.Plan.Nodes, func(node plan.Node) bool { return node.EndsEarly }) {
		return nil
	}
	notes, err := state.InspectRows(run)
	n.notes = append(n.notes, notes...)
	return err
}

// detachCitus points a database's Citus metadata at the recovered nodes, and moves its sequences past the
// values that other nodes may have stored.
func (n *Node) detachCitus(ctx context.Context, d database, addresses citus.Addresses) error {
	detachment, err := d.citus.Detach(addresses, citus.Address{Host: n.host, Port: n.port}, n.spec.Plan.Vacant, n.spec.Fork)
	if err != nil {
		return err
	}
	n.notes = append(n.notes, detachment.Notes...)
	move := d.citus.MoveSequences(n.plan.Sequences, addresses)
	if move == "" {
		_, err := n.run(ctx, d.Name, detachment.Statements...)
		return err
	}

	// The sequences come first, since the clean-up's records take numbers from two of them.
	out, err := n.run(ctx, d.Name, append([]string{move}, detachment.Statements...)...)
	if err != nil {
		return err
	}
	moved, err := answerNames(out, 0)
	var names []string
	for _, sequence := range moved[:min(len(moved), 10)] {
		names = append(names, human.Printable(sequence))
	}
	if len(moved) > 0 {
		n.notef("in database %s, %d sequences were moved past values that other nodes may have stored: %s", d.Name, len(moved), strings.Join(names, ", "))
	}
	return err
}

// localHostname is what Citus must connect to for the node itself, if localhost will
// not do. It differs from the node's name in pg_dist_node where it can, because Citus
// passes over the node's own row of pg_dist_authinfo when the two are the same.
func (n *Node) localHostname(listen string) (string, bool) {
	addresses := listenAddresses(listen)
	switch {
	case len(addresses) == 0:
		return n.socketDir + "/", true
	case slices.ContainsFunc(addresses, func(a string) bool { return slices.Contains([]string{"*", "0.0.0.0", "localhost", loopback}, a) }):
		return "", false
	}
	return n.host, true
}
