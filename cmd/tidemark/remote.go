package main

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/fork"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

var (
	// credentials are lent to another host only if it has none of its own.
	credentials = []string{"AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"}
	// whereabouts are lent where the other host does not set them.
	whereabouts = []string{"AWS_REGION", "AWS_DEFAULT_REGION", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_CA_BUNDLE", "AWS_EC2_METADATA_DISABLED"}
)

// lentAccess is what another host needs to read the repository.
type lentAccess struct {
	Access  access
	Secrets secrets
	Env     map[string]string
}

// lend returns what another host is told.
func (a access) lend() []byte {
	data, _ := json.Marshal(a.lent()) // it is all strings and numbers
	return data
}

func (a access) lent() lentAccess {
	_ = a.readKeys() // opening the repository here tells of any failure
	lent := lentAccess{Access: a, Secrets: a.keyring.secrets, Env: map[string]string{}}
	usesS3 := a.Dir == "" || slices.ContainsFunc(a.Mirrors, func(l location) bool { return l.Dir == "" })
	for _, name := range slices.Concat(credentials, whereabouts) {
		if value := os.Getenv(name); value != "" && usesS3 {
			lent.Env[name] = value
		}
	}
	return lent
}

func (v *values) connector() fork.Connector {
	c := fork.Connector{SSH: strings.Fields(v.String("ssh-command")), Program: v.String("remote-program")}
	if len(c.SSH) == 0 {
		v.fail("ssh-command", errors.New("it is empty"))
	}
	c.Self, _ = os.Executable()
	c.Access = v.access().lend()
	return c
}

func remoteCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:   fork.RemoteCommand,
		Usage:  "rebuild a node at the orders of a recovery on another host",
		Hidden: true,
		Action: func(c *cli.Context) error {
			return fork.Serve(c.Context, os.Stdin, e.stdout, func(ctx context.Context, data []byte) (*repo.Repo, error) {
				var lent lentAccess
				if err := json.Unmarshal(data, &lent); err != nil {
					return nil, err
				}
				return lent.borrowed().reader(ctx, e.log)
			})
		},
	}
}

// borrowed fills in this process's environment, and returns the access.
func (l lentAccess) borrowed() access {
	borrow(l.Env)
	l.Access.keyring = &keyring{secrets: l.Secrets}
	return l.Access
}

func borrow(env map[string]string) {
	names := whereabouts
	home, _ := os.UserHomeDir()
	if _, err := os.Stat(home + "/.aws/credentials"); err != nil && os.Getenv(credentials[0]) == "" && os.Getenv("AWS_PROFILE") == "" {
		names = slices.Concat(names, credentials)
	}
	if _, err := os.Stat(env["AWS_CA_BUNDLE"]); err != nil {
		delete(env, "AWS_CA_BUNDLE")
	}
	for _, name := range names {
		if os.Getenv(name) == "" && env[name] != "" {
			_ = os.Setenv(name, env[name])
		}
	}
}
