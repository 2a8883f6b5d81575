package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/agent"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

func agentCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "agent",
		Usage: "ship a node's WAL, back it up and expire what is old",
		Description: `Runs until it is stopped. The server needs no restart and no change of settings.

Example:
  tidemark agent --repo s3://backups/shop --source "host=/var/run/postgresql"`,
		Flags: slices.Concat(repoFlags(), backupFlags(), []cli.Flag{
			text("ship-interval", "60s", "ship the open segment after this `TIME`"),
			text("backup-schedule", "@daily", "when to take backups, as `CRON` in the local zone, or never"),
			text("backup-after-wal", "", "take an extra backup whenever this `SIZE` of WAL has followed the last, or never (default: 4GiB, if backups are scheduled and read only what changed)"),
			retentionFlag(),
		}, keepFlags(), []cli.Flag{
			toggle("sync", "confirm each commit as a synchronous standby, once it is stored"),
			toggle("no-slot", "use no replication slot, because archive_command runs wal-push"),
			text("listen", "", "serve /metrics and /healthz at this `ADDRESS`, such as :9715"),
			leaseFlag(),
			text("lease-renew", "", "the `TIME` between renewals of the lease (default: half of --lease-ttl, or a third if that is under 30s)"),
			toggle("force-takeover", "take the lease from a living agent"),
			toggle("keep-trying", "log a failure and start again instead of exiting, as a pod's sidecar must"),
			logFlag(),
		}),
		Action: func(c *cli.Context) error { return keepTrying(e, c) },
	}
}

func runAgent(e *env, v *values) error {
	log := e.serviceLog(v)
	schedule, err := agent.ParseSchedule(v.String("backup-schedule"))
	v.fail("backup-schedule", err)
	terms := lease.Options{Command: "agent", TTL: v.interval("lease-ttl", time.Second), Force: v.Bool("force-takeover")}
	terms.Renew = cmp.Or(v.interval("lease-renew", 100*time.Millisecond), lease.RenewalFor(terms.TTL))
	if terms.Renew >= terms.TTL {
		v.fail("lease-renew", errors.New("it must be shorter than --lease-ttl"))
	}
	interval := v.interval("ship-interval", time.Second)
	retention := v.retention()
	keep := v.keepCounts()
	b := v.backupOptions()
	afterWAL := v.afterWAL(schedule != nil && !b.ReadAll)
	a := e.access(v)
	if v.err != nil {
		return v.err
	}
	settings := agent.Settings{Node: b.Node, Source: b.Source, Compression: b.Compression, Copy: b.Copy, Jobs: b.Jobs, MaxRate: b.MaxRate, ReadAll: b.ReadAll}
	o, err := agent.Configure(v.Context.Context, a.WithLog(log), settings)
	if err != nil {
		return err
	}
	terms.Interval = interval
	o.Schedule = schedule
	o.AfterWAL = afterWAL
	o.Lease = terms
	o.ShipInterval = interval
	o.Retention = retention
	o.Keep = keep
	o.Sync = v.Bool("sync")
	o.NoSlot = v.Bool("no-slot")
	if v.String("listen") != "" {
		if o.Listener, err = listen(v); err != nil {
			return err
		}
		log.Info("serving /metrics and /healthz", "address", o.Listener.Addr().String())
	}

	if err := agent.Run(v.Context.Context, o); err != nil {
		return err
	}
	log.Info("stopped")
	document := struct {
		Node  repo.NodeName   `json:"node"`
		State repo.AgentState `json:"state"`
	}{o.Node, repo.Offline}
	return show(e, document, func(io.Writer) {})
}

// afterWAL reads --backup-after-wal. Left out, it asks for extra backups only if byDefault is set.
func (v *values) afterWAL(byDefault bool) agent.AfterWAL {
	const option, least, most = "backup-after-wal", 1 << 20, 1 << 50
	switch text := strings.TrimSpace(v.String(option)); {
	case text == "" && byDefault:
		return agent.AfterWAL{Bytes: agent.DefaultAfterWAL, IfTracked: true}
	case text == "", text == "never":
		return agent.AfterWAL{}
	}
	size := v.size(option)
	if size < least || size > most {
		v.fail(option, errors.New("it is a size from 1MiB to 1024TiB, such as 4GiB, or never"))
	}
	return agent.AfterWAL{Bytes: size}
}

// listen opens the address of --listen.
func listen(v *values) (net.Listener, error) {
	if _, _, err := net.SplitHostPort(v.String("listen")); err != nil {
		return nil, usage.Errorf("--listen: write it as HOST:PORT, or as :PORT for every address")
	}
	listener, err := new(net.ListenConfig).Listen(v.Context.Context, "tcp", v.String("listen"))
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address with --listen", err)
	}
	return listener, nil
}

func leaseFlag() cli.Flag {
	return text("lease-ttl", "30s", "the `TIME` after which a silent holder of the node's lease can be replaced")
}
