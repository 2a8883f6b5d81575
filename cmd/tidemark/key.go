package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"text/tabwriter"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

func keyCommand(e *env) *cli.Command {
	action := func(run func(*env, *values) error) cli.ActionFunc {
		return func(c *cli.Context) error { return run(e, &values{Context: c}) }
	}
	return &cli.Command{
		Name:  "key",
		Usage: "make a key, and manage those of an encrypted repository",
		Subcommands: []*cli.Command{{
			Name: "generate", Usage: "write a new key to a file", Action: action(runKeyGenerate),
			Description: `A repository that is created with --key-file is encrypted. Without one of its keys, no
one can recover anything from it.

Example:
  tidemark key generate --out /etc/tidemark/key`,
			Flags: []cli.Flag{text("out", "", "the `FILE` to write, which must not exist"),
				text("os-user", "postgres", "the `USER` who gets the file when this is started as root")},
		}, {
			Name: "list", Usage: "list the keys that open the repository", Flags: repoFlags(),
			Action: action(func(e *env, v *values) error { return e.changeKeys(v, nil) }),
		}, {
			Name: "add", Usage: "let another key open the repository", Action: action(runKeyAdd),
			Description: `No data is rewritten.

Example:
  tidemark key add --repo s3://backups/shop --key-file old.key --new-key-file new.key`,
			Flags: append(repoFlags(), text("new-key-file", "", "the `FILE` with the key to add"),
				text("new-passphrase-file", "", "the `FILE` with the passphrase to add")),
		}, {
			Name: "remove", ArgsUsage: "ID", Usage: "take a key away from the repository", Flags: repoFlags(),
			Description: "Run it with a key that stays. Whoever has used the removed key may have kept the secret that it opened.",
			Action: action(func(e *env, v *values) error {
				return e.changeKeys(v, func(r *repo.Repo) error { return r.RemoveKey(v.Context.Context, repo.KeyID(v.Args().First())) })
			}),
		}},
	}
}

func runKeyGenerate(e *env, v *values) error {
	path := v.directory("out")
	if path == "" {
		v.refuse("name the file for the key with --out")
	}
	if v.err != nil {
		return v.err
	}
	text, err := repo.NewKeyFile()
	if err != nil {
		return err
	}
	keys, err := repo.ParseKeyFile(text)
	if err != nil {
		return err
	}
	// The service runs as the server's user, and root can read the file whoever has it.
	owner, err := pg.FindUser(v.String("os-user"))
	if err != nil && v.IsSet("os-user") && v.String("os-user") != "root" {
		return err
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and may be the only key of a repository; choose another --out", path)
	} else if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	if err = errors.Join(err, owner.OwnFile(f), f.Sync(), f.Close(), pg.SyncDir(filepath.Dir(path))); err != nil {
		_ = os.Remove(path)
		return err
	}
	document := struct {
		ID   repo.KeyID `json:"id"`
		File string     `json:"file"`
	}{keys[0].ID(), path}
	return show(e, document, func(w io.Writer) {
		fmt.Fprintf(w, "Key %s is in %s, which only its owner, %s, can read.\nKeep a copy somewhere else: without it, a repository made with it cannot be read.\n",
			keys[0].ID(), path, cmp.Or(owner.Name, "root"))
	})
}

func runKeyAdd(e *env, v *values) error {
	keyFile := v.secretFile("new-key-file")
	passphraseFile := v.secretFile("new-passphrase-file")
	var s access.Secrets
	var err error
	switch {
	case (keyFile == "") == (passphraseFile == ""):
		return usage.Errorf("name the key to add with one of --new-key-file and --new-passphrase-file")
	case keyFile != "":
		s.KeyText, err = access.ReadSecret("new-key-file", keyFile)
	default:
		s.Passphrase, err = access.ReadSecret("new-passphrase-file", passphraseFile)
	}
	if err != nil {
		return err
	}
	keys, err := s.Keys()
	if err != nil {
		return fmt.Errorf("--new-key-file: %s: %w", keyFile, err)
	}
	return e.changeKeys(v, func(r *repo.Repo) (err error) {
		for _, k := range keys {
			if _, err = r.AddKey(v.Context.Context, k); err != nil {
				break
			}
		}
		return err
	})
}

// changeKeys makes a change in the repository and its mirrors, and lists the keys.
func (e *env) changeKeys(v *values, change func(*repo.Repo) error) error {
	ctx := v.Context.Context
	a := e.access(v)
	if v.err != nil {
		return v.err
	}
	f, err := a.OpenFirst(ctx)
	if err != nil {
		return err
	}
	if change != nil {
		if err := change(f.Repo); err != nil {
			return err
		}
		mirrors, err := a.MirrorStores(ctx)
		for _, s := range mirrors {
			_, failure := f.Repo.At(ctx, s, true)
			err = errors.Join(err, failure)
		}
		if err != nil {
			e.log.Warn("a mirror still has the old keys, until an agent brings it up to date", "reason", err)
		}
	}
	keys, used := f.Repo.Keys()
	document := struct {
		Keys  []repo.KeyInfo `json:"keys"`
		InUse repo.KeyID     `json:"in_use"`
	}{append([]repo.KeyInfo{}, keys...), used}
	return show(e, document, func(w io.Writer) {
		if len(keys) == 0 {
			fmt.Fprintln(w, "The repository is not encrypted.")
			return
		}
		table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "ID\tKIND\tADDED")
		for _, k := range keys {
			fmt.Fprintf(table, "%s\t%s\t%s", k.ID, k.Kind, plan.Stamp(k.Added))
			if k.ID == used {
				fmt.Fprint(table, "\t(in use)")
			}
			fmt.Fprintln(table)
		}
		_ = table.Flush()
	})
}
