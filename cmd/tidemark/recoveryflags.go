package main

import (
	"encoding/json"
	"errors"
	"math"
	"path/filepath"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

// This file reads the options that fork, pitr and restore share.

// maxPlan is the size limit, in bytes, of the file that --plan names.
const maxPlan = 64 << 20

func recoveryFlags() []cli.Flag {
	return slices.Concat([]cli.Flag{
		text("dir", "", "put each node in a directory of its name under this `DIRECTORY`"),
		nodeFlag("the `NAME` of the node that --pgdata, --plan or --target-lsn is about"),
		text("pgdata", "", "rebuild one node, into exactly this `DIRECTORY`"),
		text("name", "", "the result's `NAME` (default: made from the time)"),
		text("port", "", "the first of consecutive `PORT`s, by node name (default: free ones)"),
		list("set", "change a setting: `[NODE:]NAME=VALUE`"),
		list("tablespace", "put a tablespace elsewhere than in the node's directory: `[NODE:]OID|OLD=NEW`"),
		list("host", "place a node on another machine: `NODE=ssh://USER@HOST/DIRECTORY`"),
		list("without", "leave out a `NODE`, or a Citus worker by its HOST:PORT"),
		list("backup", "start from the backup of this `ID`, and stop at its end if there is no other target; one for a node"),
		toggle("delta", "reuse a stopped copy in the directory, and download only what differs"),
		toggle("reindex", "rebuild the indexes that this host would sort otherwise, and replace a locale that it lacks"),
		toggle("no-start", "recover fully, and leave the servers stopped"),
		toggle("dry-run", "print the plan, and change nothing"),
		text("plan", "", "carry out the plan that --dry-run --json saved in this `FILE`"),
		asOfFlag(), jobsFlag(), stateFlag(),
	}, sshFlags(), serverFlags())
}

func sshFlags() []cli.Flag {
	return []cli.Flag{
		text("ssh-command", "ssh", "the ssh `COMMAND`, with any options"),
		text("remote-program", "", "tidemark's `PATH` on other machines (default: the same as here, or on their PATH)"),
	}
}

// lifecycleFlags are the options of fork and pitr that restore lacks, since its result is not
// managed as a fork.
func lifecycleFlags() []cli.Flag {
	return []cli.Flag{
		list("only", "recover only the database, schema or table of this `NAME`"),
		toggle("instant", "open at once, and download the tables behind the first queries; needs FUSE"),
		toggle("no-fill", "with --instant, download only what queries ask for"),
		toggle("detach", "return at once, and make it in the background"),
		text("ttl", "", "delete the copy after this `TIME`"),
		limitFlag(),
		toggle("wait", "wait for a turn if --max-creating are being made"),
	}
}

// recoverOptions reads all options of a recovery. The target is that of the command's own
// options, which a saved plan replaces.
func (e *env) recoverOptions(v *values, t tidemark.Target) tidemark.RecoverOptions {
	name := ""
	if v.String("plan") != "" {
		t, name = v.savedPlan()
	}
	if v.IsSet("name") {
		name = v.String("name")
		v.fail("name", repo.CheckName(v.Command.Name, name))
	}
	var node tidemark.NodeName
	if v.String("plan") != "" || v.String("pgdata") != "" {
		node = v.chosenNode()
	}
	var inUse []string
	if v.String("config") != "" {
		path, _ := filepath.Abs(v.String("config"))
		inUse = []string{path}
	}
	hosts := e.hosts(v)
	return tidemark.RecoverOptions{
		Target:        t,
		Timeline:      tidemark.Timeline(v.number("timeline", math.MaxInt32)),
		Without:       v.StringSlice("without"),
		Backups:       v.backups(),
		Only:          v.StringSlice("only"),
		Instant:       v.Bool("instant"),
		NoFill:        v.Bool("no-fill"),
		Restore:       v.Command.Name == "restore",
		Force:         v.Bool("force"),
		Standby:       v.standby(),
		Name:          name,
		Dir:           v.directory("dir"),
		Node:          node,
		PGData:        v.directory("pgdata"),
		Delta:         v.Bool("delta"),
		InUse:         inUse,
		Hosts:         hosts,
		SSH:           v.sshCommand(len(hosts) > 0),
		RemoteProgram: v.String("remote-program"),
		Settings:      e.settings(v),
		Tablespaces:   e.tablespaces(v),
		Port:          v.number("port", math.MaxUint16),
		Reindex:       v.Bool("reindex"),
		NoStart:       v.Bool("no-start"),
		PGBin:         v.directory("pg-bin"),
		OSUser:        v.String("os-user"),
		Jobs:          v.number("jobs", 256),
	}
}

// savedPlan reads the file that --plan names, and returns its plan and the name in it.
func (v *values) savedPlan() (tidemark.SavedPlan, string) {
	var saved tidemark.Recovery
	data, err := smallfile.Read(v.String("plan"), maxPlan)
	if err == nil && (json.Unmarshal(data, &saved) != nil || saved.Plan == nil || repo.CheckName("fork", saved.Name) != nil) {
		err = errors.New("the file is not the output of --dry-run --json")
	}
	v.fail("plan", err)
	return tidemark.SavedPlan{Plan: saved.Plan}, saved.Name
}

func (v *values) backups() []tidemark.BackupID {
	var ids []tidemark.BackupID
	for _, id := range v.StringSlice("backup") {
		ids = append(ids, tidemark.BackupID(strings.TrimSpace(id)))
	}
	return ids
}

// sshCommand returns the words of --ssh-command, which must have some if it is needed.
func (v *values) sshCommand(needed bool) []string {
	words := strings.Fields(v.String("ssh-command"))
	if needed && len(words) == 0 {
		v.fail("ssh-command", errors.New("it is empty"))
	}
	return words
}

// optionGroups sorts the many options of the recoveries for their --help. Those in no
// group are the common ones, which come first.
var optionGroups = map[string][]string{
	"Choosing what to recover:":      {"before-xid", "since", "target-name", "target-lsn", "timeline", "backup", "without", "plan"},
	"Copies, and their records:":     {"detach", "ttl", "max-creating", "wait", "state-dir"},
	"In containers:":                 {"foreground", "if-empty", "new-until"},
	"Other machines:":                {"host", "ssh-command", "remote-program"},
	"Reaching the repository:":       {"s3-endpoint", "key-file", "passphrase-file", "passphrase", "mirror", "as-of", "store-timeout", "store-patience"},
	"Setting up the servers:":        {"name", "set", "tablespace", "delta", "reindex", "no-start", "pg-bin", "os-user", "jobs"},
	"Standbys, and live formations:": {"standby", "primary", "delay", "force"},
}

// grouped puts each option in its group.
func grouped(flags []cli.Flag) []cli.Flag {
	for group, names := range optionGroups {
		for _, flag := range flags {
			if !slices.Contains(names, flag.Names()[0]) {
				continue
			}
			switch f := flag.(type) {
			case *cli.StringFlag:
				f.Category = group
			case *cli.StringSliceFlag:
				f.Category = group
			case *cli.BoolFlag:
				f.Category = group
			}
		}
	}
	return flags
}
