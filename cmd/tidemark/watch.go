package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/failover"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
)

func watchCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "watch",
		Usage: "watch a standby's primary, and fail over when it is lost",
		Description: `Runs beside the standby until it has failed over. If it is killed on the way, run it
again. Have an agent waiting beside the standby too, to archive it afterwards.

Example:
  tidemark watch --repo s3://backups/shop --pgdata /srv/standby --fence-command 'ipmi-off "$FAILOVER_OLD_HOST"'`,
		Flags: slices.Concat(repoFlags(), writerFlags(), []cli.Flag{
			nodeFlag("the node's `NAME`"),
			text("pgdata", "", "the standby's data `DIRECTORY`, by which to find it"),
			text("source", "", "or else the standby's `CONNINFO`, as a superuser"),
			text("primary", "", "the primary's `CONNINFO` (default: the one that the standby streams from)"),
			text("check-interval", "30s", "the `TIME` between checks of the primary"),
			text("check-failures", "6", "fail over after `N` failed checks in a row"),
			text("fence-command", "", "a shell `COMMAND` that succeeds only if the old primary can no longer take writes"),
			toggle("no-fence", "fail over without one, at the risk of two primaries"),
			text("on-promote", "", "a shell `COMMAND` to run once the standby is the primary"),
			text("hook-timeout", "5m", "the `TIME` that each of those commands has"),
			text("address", "", "the `HOST[:PORT]` at which others reach the standby (default: this host's name)"),
			text("coordinator", "", "the Citus coordinator's `CONNINFO` (default: as the standby's metadata says)"),
			text("agent-timeout", "2m", "the `TIME` that an agent has to take the new primary on"),
			text("replacement", "", "build a new standby in this `PLACE`: a directory, or ssh://USER@HOST/DIRECTORY"),
			text("replacement-port", "", "the new standby's `PORT` (default: a free one)"),
			leaseFlag(), logFlag(),
		}, sshFlags(), serverFlags()),
		Action: func(c *cli.Context) error { return runWatch(e, &values{Context: c}) },
	}
}

// source reads an option that is a connection string. It returns nil if the option is not given.
func (v *values) source(option string) *pg.Source {
	if v.String(option) == "" {
		return nil
	}
	s, err := pg.ParseSource(v.String(option))
	if err != nil {
		v.refuse("%s", strings.Replace(err.Error(), "--source", "--"+option, 1))
	}
	return s
}

func runWatch(e *env, v *values) error {
	ctx := v.Context.Context
	o := failover.Options{
		Standby:      v.source("source"),
		Primary:      v.source("primary"),
		Coordinator:  v.source("coordinator"),
		Log:          e.serviceLog(v),
		Every:        v.interval("check-interval", 100*time.Millisecond),
		Failures:     max(1, v.number("check-failures", 1000)),
		LeaseTTL:     v.interval("lease-ttl", time.Second),
		Fence:        strings.TrimSpace(v.String("fence-command")),
		OnPromote:    v.String("on-promote"),
		HookTimeout:  v.interval("hook-timeout", time.Second),
		Address:      v.String("address"),
		AgentTimeout: v.interval("agent-timeout", time.Second),
	}
	if (o.Fence == "") != v.Bool("no-fence") {
		v.refuse("give either --fence-command, to make sure that the old primary is off, or --no-fence, to go without")
	}
	if v.String("pgdata") == "" && o.Standby == nil {
		v.refuse("name the standby with --pgdata or --source")
	}
	a := e.access(v)
	formation := v.formation()
	node := v.node()
	pgdata := v.directory("pgdata")
	if _, port, err := net.SplitHostPort(o.Address); err == nil {
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			v.fail("address", fmt.Errorf("%q is not a port", port))
		}
	}
	replacement := v.replacement()
	if replacement != nil && replacement.Hosts == nil && replacement.PGData == pgdata {
		v.fail("replacement", errors.New("that is the standby's own directory; name another"))
	}
	if v.err != nil {
		return v.err
	}
	var err error
	// In a formation's file, source is the agent's, and may name the primary.
	if pgdata != "" {
		if o.Standby, err = pg.LocalSource(pgdata, v.String("source"), v.String("os-user")); err != nil {
			return err
		}
	}
	a = a.WithLog(o.Log)
	open, err := a.Opener(ctx)
	if err != nil {
		return err
	}
	r, err := open(ctx, false)
	if err == nil {
		// Opening it for writing proves that a failover could be recorded.
		r, err = open(ctx, true)
	}
	if err != nil {
		return err
	}
	o.Node = r.Formation(formation).Node(node)
	if r.Unconditional() {
		o.Log.Warn("the store ignores conditional writes, so two watchers could both promote; run only one")
	}
	if replacement != nil {
		runner := recovery.RunnerOf(a, o.Node.Formation)
		// The output is a service's log, so the plan's table is left out.
		runner.Planned = func(*plan.Plan) {}
		o.Replacement = &failover.Replacement{Runner: runner, Options: *replacement}
	}

	result, err := failover.Watch(ctx, o)
	if result == nil && err != nil {
		return err
	}
	document := struct {
		Node     repo.NodeName       `json:"node"`
		Promoted bool                `json:"promoted"`
		Host     string              `json:"host,omitempty"`
		Port     int                 `json:"port,omitempty"`
		Done     []repo.FailoverStep `json:"done"`
	}{Node: node, Done: []repo.FailoverStep{}}
	if result != nil {
		document.Promoted = result.Has(repo.Promoted)
		document.Host = result.Host
		document.Port = result.Port
		document.Done = result.Done
	}
	return cmp.Or(show(e, document, func(w io.Writer) {
		if document.Promoted {
			fmt.Fprintf(w, "Node %s has failed over to %s:%d.\n", node, result.Host, result.Port)
		}
	}), err)
}

// replacement reads where the next standby goes, or returns nil.
func (v *values) replacement() *recovery.Options {
	place := v.String("replacement")
	if place == "" {
		return nil
	}
	node := v.node()
	o := &recovery.Options{
		Name: "replacement", Target: target.Latest{}, Node: node, Restore: true, Delta: true,
		Port: v.number("replacement-port", 65535), PGBin: v.directory("pg-bin"), OSUser: v.String("os-user"),
	}
	if !strings.Contains(place, "://") {
		o.PGData = v.directory("replacement")
		return o
	}
	host, err := recovery.ParseHost(place)
	if err == nil && host.Dir == "" {
		err = errors.New("name the directory too, as in ssh://postgres@spare/srv/standby")
	}
	v.fail("replacement", err)
	o.PGData = host.Dir
	o.Hosts = map[repo.NodeName]recovery.Host{node: host}
	o.SSH = v.sshCommand(true)
	o.RemoteProgram = v.String("remote-program")
	return o
}
