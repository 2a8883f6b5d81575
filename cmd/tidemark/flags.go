package main

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

// variable returns the name of an option's environment variable, as the list that a flag takes.
func variable(name string) []string {
	return []string{"TIDEMARK_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))}
}

// text defines an option that takes one value. Methods of values parse it.
func text(name, value, help string) cli.Flag {
	return &cli.StringFlag{Name: name, Value: value, Usage: help, EnvVars: variable(name)}
}

// toggle defines an option that is on or off.
func toggle(name, help string) cli.Flag {
	return &cli.BoolFlag{Name: name, Usage: help, EnvVars: variable(name), DisableDefaultText: true}
}

// list defines an option that can be repeated.
func list(name, help string) cli.Flag {
	return &cli.StringSliceFlag{Name: name, Usage: help, EnvVars: variable(name), KeepSpace: true}
}

// repoFlags are the options that name and open a repository.
func repoFlags() []cli.Flag {
	return []cli.Flag{
		text("repo", "", "the repository's `URL`: s3://bucket/prefix, azure://container/prefix, gs://bucket/prefix, sftp://user@host/path, or a path"),
		text("formation", "default", "the formation's `NAME`"),
		text("s3-endpoint", "", "the `URL` of a store other than AWS"),
		text("key-file", "", "the `FILE` with the key of an encrypted repository, or of a new one"),
		text("passphrase-file", "", "the `FILE` with a passphrase to use as that key"),
		text("passphrase", "", "that `PASSPHRASE` itself; set it in the environment, not here"),
		list("mirror", "the `URL` of another copy of the repository"),
		text("store-timeout", "15s", "the `TIME` that the store has to answer, plus a second for each MiB"),
		text("store-patience", "2m", "the `TIME` for which a failing request is tried again"),
	}
}

// writerFlags are for the commands that store data.
func writerFlags() []cli.Flag {
	return []cli.Flag{
		text("s3-sse", "", "the store's own `ENCRYPTION`: AES256, aws:kms or aws:kms:dsse (default: the bucket's)"),
		text("s3-kms-key", "", "the `ID` of the KMS key for that"),
		text("s3-storage-class", "", "the storage `CLASS` of backups and WAL, such as STANDARD_IA"),
	}
}

func nodeFlag(help string) cli.Flag { return text("node", "main", help) }

func sourceFlag() cli.Flag {
	return text("source", "", "the server's libpq `CONNINFO`; PG variables and ~/.pgpass apply")
}

func serverFlags() []cli.Flag {
	return []cli.Flag{
		text("pg-bin", "", "the `DIRECTORY` of postgres and pg_ctl (default: found by major version)"),
		text("os-user", "postgres", "the `USER` who runs servers when this is started as root"),
	}
}

func stateFlag() cli.Flag {
	return text("state-dir", "", "keep the records of forks in this `DIRECTORY` (default: ~/.local/state/tidemark)")
}

func limitFlag() cli.Flag {
	return text("max-creating", "2", "make at most `N` copies of the formation at once")
}

func jobsFlag() cli.Flag { return text("jobs", "", "use `N` cores (default: all, up to 16)") }

// values reads options into precise types. It keeps the first mistake, so that
// a command checks once, after reading them all.
type values struct {
	*cli.Context
	err error
	// past is the time of --as-of. It is nil until that has been read.
	past *time.Time
}

// check keeps an error, unless there has been one before.
func (v *values) check(err error) {
	if v.err == nil {
		v.err = err
	}
}

// fail keeps an error about the value of an option. It may be nil.
func (v *values) fail(name string, err error) { v.check(usage.Option(name, err)) }

// refuse keeps a usage error that is not about the value of one option.
func (v *values) refuse(format string, args ...any) { v.check(usage.Errorf(format, args...)) }

// name reads an option whose value must be valid as a name in the repository.
func (v *values) name(option string) string {
	name := v.String(option)
	v.fail(option, repo.CheckName(option, name))
	return name
}

func (v *values) node() repo.NodeName           { return repo.NodeName(v.name("node")) }
func (v *values) formation() repo.FormationName { return repo.FormationName(v.name("formation")) }

// chosenNode is empty unless a node was named.
func (v *values) chosenNode() repo.NodeName {
	if !v.IsSet("node") {
		return ""
	}
	return v.node()
}

// duration reads a length of time, which is zero for an option that is not given.
func (v *values) duration(option string, least time.Duration) time.Duration {
	return v.length(option, least, human.ParseDuration)
}

// interval is duration for an option that nobody gives in months.
func (v *values) interval(option string, least time.Duration) time.Duration {
	return v.length(option, least, human.ParseInterval)
}

func (v *values) length(option string, least time.Duration, parse func(string) (time.Duration, error)) time.Duration {
	if v.String(option) == "" && !v.IsSet(option) {
		return 0
	}
	d, err := parse(v.String(option))
	if err == nil && d < least {
		err = fmt.Errorf("it must be at least %s", least)
	}
	v.fail(option, err)
	return d
}

// size reads a number of bytes, which is zero for an option that is not given.
func (v *values) size(option string) int64 {
	if v.String(option) == "" {
		return 0
	}
	n, err := human.ParseSize(v.String(option))
	v.fail(option, err)
	return n
}

// number reads a number from 1 to most. It returns zero for an option that is not given.
func (v *values) number(option string, most int) int {
	if v.String(option) == "" {
		return 0
	}
	n, err := strconv.Atoi(strings.TrimSpace(v.String(option)))
	if err != nil || n < 1 || n > most {
		v.fail(option, fmt.Errorf("%q is not a number from 1 to %d", v.String(option), most))
	}
	return n
}

// directory reads a path and makes it absolute. It is empty for an option that is not given.
func (v *values) directory(option string) string {
	dir, err := usage.Path(option, v.String(option))
	v.check(err)
	return dir
}
