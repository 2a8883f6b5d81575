package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/fork"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

// This file reads the options that fork, pitr and restore share.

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
		list("backup", "start from the backup of this `ID` and no other; one for a node (default: the newest that serves)"),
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

// lifecycleFlags are for copies, which a restore is not.
func lifecycleFlags() []cli.Flag {
	return []cli.Flag{
		toggle("detach", "return at once, and make it in the background"),
		text("ttl", "", "delete the copy after this `TIME`"),
		limitFlag(),
		toggle("wait", "wait for a turn if --max-creating are being made"),
	}
}

func (v *values) savedPlan(o *fork.Options) {
	if v.String("plan") == "" {
		return
	}
	var saved fork.Result
	data, err := smallfile.Read(v.String("plan"), maxPlan)
	if err == nil && (json.Unmarshal(data, &saved) != nil || saved.Plan == nil || repo.CheckName("fork", saved.Name) != nil) {
		err = errors.New("the file is not the output of --dry-run --json")
	}
	if err == nil && saved.Plan.Alone && !o.Restore {
		err = errors.New("the plan is for one node that rejoins its formation; carry it out with `tidemark restore`")
	}
	v.fail("plan", err)
	o.Saved = saved.Plan
	o.Name = saved.Name
	o.Node = v.chosenNode()
}

// backups reads the backups that are named.
func (v *values) backups() []repo.BackupID {
	var ids []repo.BackupID
	for _, id := range v.StringSlice("backup") {
		id = strings.TrimSpace(id)
		v.fail("backup", repo.CheckName("backup", id))
		ids = append(ids, repo.BackupID(id))
	}
	if len(ids) > 0 && v.String("plan") != "" {
		v.refuse("a saved plan has its backups already; leave --backup out")
	}
	return ids
}

// pathsInUse returns the files and directories that the options name.
func (v *values) pathsInUse() []string {
	a := v.access()
	named := []string{a.Dir, a.KeyFile, a.PassphraseFile, v.String("config"), v.stateDir()}
	for _, mirror := range a.Mirrors {
		named = append(named, mirror.Dir)
	}
	var paths []string
	for _, name := range named {
		if path, err := filepath.Abs(name); err == nil && name != "" {
			paths = append(paths, path)
		}
	}
	return paths
}

// directory is absolute, or empty for an option that is not given.
func (v *values) directory(option string) string {
	dir := v.String(option)
	if strings.HasPrefix(dir, "~") {
		v.fail(option, errors.New("the shell did not expand the ~; write the whole path"))
	} else if dir != "" {
		var err error
		dir, err = filepath.Abs(dir)
		v.fail(option, err)
	}
	return dir
}

func (v *values) destination(o *fork.Options) {
	o.Dir = v.directory("dir")
	o.PGData = v.directory("pgdata")
	switch {
	case o.Dir == "" && o.PGData == "" && len(o.Hosts) == 0 && !o.DryRun:
		v.refuse("name the directory for the nodes with --dir")
	case o.Dir != "" && o.PGData != "":
		v.refuse("--dir is for a whole formation and --pgdata for one node; give one of them")
	}
}

// settleNode works out which node --pgdata is for.
func (v *values) settleNode(o *fork.Options) error {
	if o.Saved != nil {
		if err := o.Saved.Check(o.Formation.Repo); err != nil {
			return err
		}
		o.Formation = o.Formation.Repo.Formation(o.Saved.Formation)
	}
	if o.PGData == "" {
		return nil
	}
	names, err := catalog.NodeNames(v.Context.Context, o.Formation)
	if err != nil {
		return err
	}
	o.Node = v.chosenNode()
	if o.Node == "" && len(names) == 1 {
		o.Node = names[0]
	}
	switch {
	case o.Node == "":
		return usagef("--pgdata takes one node; choose one of %s with --node", catalog.Join(names))
	case o.Saved == nil && !o.Restore && len(names) > 1:
		return usagef("a copy is of the whole formation; use --dir, and --without for the nodes that you do not want")
	case o.Saved == nil:
		o.Target.Only = o.Node
	}
	return v.err
}

// readPerNode reads the options that can differ by node. The file's sections
// come first, so that a flag has the last word.
func (e *env) readPerNode(v *values, o *fork.Options) {
	o.Hosts = map[repo.NodeName]fork.Host{}
	o.Settings = map[repo.NodeName][]pgconf.Setting{}
	o.Tablespaces = map[repo.NodeName]map[string]string{}
	add := map[string]func(node repo.NodeName, key, value string) error{
		"host": func(_ repo.NodeName, key, value string) (err error) {
			o.Hosts[repo.NodeName(key)], err = fork.ParseHost(value)
			return cmp.Or(repo.CheckName("node", key), err)
		},
		"set": func(node repo.NodeName, key, value string) error {
			key = strings.ToLower(key)
			if !pgconf.ValidName(key) {
				return fmt.Errorf("%q is not the name of a setting", key)
			} else if pgconf.Managed(key) {
				return fmt.Errorf("%s is Tidemark's to set during a recovery; change it afterwards if you need to", key)
			}
			if len(value) > 1 && value[0] == '\'' && value[len(value)-1] == '\'' { // as in postgresql.conf
				value = value[1 : len(value)-1]
			}
			o.Settings[node] = append(o.Settings[node], pgconf.Setting{Name: key, Value: value})
			return nil
		},
		"tablespace": func(node repo.NodeName, key, value string) error {
			if o.Tablespaces[node] == nil {
				o.Tablespaces[node] = map[string]string{}
			}
			o.Tablespaces[node][key] = value
			if !filepath.IsAbs(value) {
				return fmt.Errorf("%q is not an absolute path", value)
			}
			return nil
		},
	}
	for _, option := range perNode {
		var entries []string
		for name, section := range e.file.Nodes {
			for _, t := range section[option].Texts {
				entries = append(entries, string(name)+map[bool]string{true: "=", false: ":"}[option == "host"]+t)
			}
		}
		for _, entry := range append(entries, v.StringSlice(option)...) {
			key, value, ok := strings.Cut(entry, "=")
			node, rest, qualified := strings.Cut(key, ":")
			if !qualified || strings.HasPrefix(key, "/") {
				node = ""
				rest = key
			}
			if !ok {
				v.fail(option, fmt.Errorf("it needs an = sign; see `tidemark %s --help`", v.Command.Name))
				continue
			}
			v.fail(option, add[option](repo.NodeName(strings.TrimSpace(node)), strings.TrimSpace(rest), strings.TrimSpace(value)))
		}
	}
}
