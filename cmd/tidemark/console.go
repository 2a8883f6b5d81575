package main

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/console"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/recovery"
)

func consoleCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "console",
		Usage: "serve a page with the time line, the drops and the forks, and a form to make one",
		Description: `Prints a URL with a token in it. It listens on loopback only; from elsewhere, use an ssh
tunnel. While it runs it reconciles the formation's forks every 5 minutes.

Example:
  tidemark console --repo s3://backups/shop --dir /srv/forks`,
		Flags: slices.Concat(repoFlags(), []cli.Flag{
			// In a file or the environment, plain listen is the agent's.
			&cli.StringFlag{
				Name: "console-listen", Aliases: []string{"listen"}, EnvVars: variable("console-listen"),
				Value: "127.0.0.1:8432", Usage: "the loopback `ADDRESS` to serve on; port 0 takes a free one",
			},
			text("dir", "", "put each fork in a directory of its name under this `DIRECTORY` (default: make no forks)"),
			text("token", "", "the `SECRET` that requests must carry; other users can see a flag, so prefer the variable (default: random)"),
			list("set", "change a setting of every fork: `[NODE:]NAME=VALUE`"),
			limitFlag(), jobsFlag(), stateFlag(),
		}, serverFlags()),
		Action: func(c *cli.Context) error { return runConsole(e, &values{Context: c}) },
	}
}

func runConsole(e *env, v *values) error {
	ctx := v.Context.Context
	address, err := console.Loopback(v.String("console-listen"))
	v.fail("listen", err)
	o := console.Options{
		Forks: e.forks(v), Log: e.log, Version: version(), Dir: v.directory("dir"), Token: cmp.Or(v.String("token"), rand.Text()),
		Order: lifecycle.Order{Limit: v.limit(), Options: recovery.Options{
			Settings: e.settings(v), Jobs: v.number("jobs", 256), PGBin: v.directory("pg-bin"), OSUser: v.String("os-user"),
		}},
	}
	v.check(o.Order.Options.CheckSettings())
	v.fail("token", console.CheckToken(o.Token))
	// The processes that make the forks must not inherit the token.
	_ = os.Unsetenv(variable("token")[0])
	if o.Repository, err = e.open(v); err != nil {
		return err
	}
	formation, err := accessOf(o.Repository).Formation(ctx)
	if err != nil {
		return err
	}
	if _, err := catalog.NodeNames(ctx, formation); err != nil {
		return err
	}
	if o.Dir != "" {
		if err := os.MkdirAll(o.Dir, 0o755); err != nil {
			return fmt.Errorf("%w; name another directory for the forks with --dir", err)
		}
	}

	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return fmt.Errorf("%w; choose another port with --listen", err)
	}
	// A browser keeps the fragment to itself, so the token is in no request line.
	link := "http://" + listener.Addr().String() + "/#token=" + url.QueryEscape(o.Token)
	document := struct {
		URL   string `json:"url"`
		Token string `json:"token"`
	}{link, o.Token}
	if err := show(e, document, func(w io.Writer) { fmt.Fprintln(w, link) }); err != nil {
		_ = listener.Close()
		return err
	}
	if o.Dir == "" {
		e.log.Info("without --dir, this console makes no forks")
	}
	return console.Serve(ctx, listener, o)
}
