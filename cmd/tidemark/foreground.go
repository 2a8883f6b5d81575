package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"

	"github.com/urfave/cli/v2"
	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/pid1"
	"github.com/tidemark-backup/tidemark/internal/recovery"
)

// This file has what a command needs as a container's process.

func foregroundFlag() cli.Flag {
	return toggle("foreground", "stay until the servers end, and shut them down on SIGTERM (default: only as process 1)")
}

// runAsInit runs the command line again in a child, which stays in the foreground unless it is told not to.
func runAsInit() int {
	if name := variable("foreground")[0]; os.Getenv(name) == "" {
		// It fails only for a name that is not valid.
		_ = os.Setenv(name, "true")
	}
	// Without /proc, only the command line says where the program is.
	named, _ := exec.LookPath(os.Args[0])
	status, err := pid1.Run(cmp.Or(program(), named), os.Args, os.Environ())
	if err == nil {
		return status
	}
	fmt.Fprintf(os.Stderr, "tidemark: %s\n", err)
	if fetching(os.Args) {
		return exitFetchFailed
	}
	return exitFailure
}

// attend prints a command's result, and then stays with its servers. If the result cannot be printed, it
// shuts them down at once.
func (e *env) attend(v *values, report func() error, stay func(context.Context) error) error {
	ctx, cancel := context.WithCancel(v.Context.Context)
	defer cancel()
	err := report()
	if err != nil {
		cancel()
	} else {
		e.log.Info("staying in the foreground while the servers on this host run; SIGTERM or Ctrl-C shuts them down")
	}
	return errors.Join(err, stay(ctx))
}

// attendForks stays with several forks. One whose server dies takes the others down.
func (e *env) attendForks(ctx context.Context, m *lifecycle.Manager, forks []lifecycle.Fork) error {
	g, ctx := errgroup.WithContext(ctx)
	for _, f := range forks {
		g.Go(func() error { return m.Attend(ctx, f.ID, e.aside()) })
	}
	return g.Wait()
}

// localServers returns the servers that a recovery has started on this host.
func localServers(o recovery.Options, result *recovery.Result) recovery.Servers {
	var servers recovery.Servers
	for _, node := range result.Nodes {
		if _, remote := o.Hosts[node.Name]; !remote || o.SavedPlan() != nil {
			servers.Nodes = append(servers.Nodes, recovery.Server{Node: node})
		}
	}
	return servers
}
