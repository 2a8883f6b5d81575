package main

import (
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
)

// This file reads the options that name a moment.

// targetOptions returns the names of the options that each give one kind of target.
func targetOptions() []string {
	var names []string
	for _, kind := range target.Kinds {
		if kind.Option != "" {
			names = append(names, kind.Option)
		}
	}
	return names
}

func targetFlags() []cli.Flag {
	var flags []cli.Flag
	for _, kind := range target.Kinds {
		if kind.Option != "" {
			flags = append(flags, text(kind.Option, "", kind.Usage))
		}
	}
	return append(flags,
		text("since", "", "look for that drop or transaction only since this `TIME` (default: the whole window)"),
		text("timeline", "", "follow timeline `N` (default: the one that was current at the target)"),
	)
}

// target reads the one target option that may be given. It returns nil if there is none.
func (v *values) target() target.Target {
	chosen := slices.DeleteFunc(targetOptions(), func(option string) bool { return !v.IsSet(option) })
	switch {
	case len(chosen) == 0:
		return nil
	case len(chosen) > 1:
		v.refuse("--%s cannot be given together; choose one target", strings.Join(chosen, " and --"))
	case v.String("plan") != "":
		v.refuse("a saved plan has its target already; leave --%s out", chosen[0])
	}
	option := chosen[0]
	// An unset shell variable gives an empty value, which must not mean "latest".
	if strings.TrimSpace(v.String(option)) == "" {
		v.fail(option, errors.New("it is empty"))
		return nil
	}
	with := target.Modifiers{Since: v.since(), ParseTime: parseTime}
	// With --pgdata, --node says which node to rebuild, and not whose transaction is meant.
	if v.String("pgdata") == "" {
		with.Node = v.chosenNode()
	}
	kind := target.Kinds[slices.IndexFunc(target.Kinds, func(kind target.Definition) bool { return kind.Option == option })]
	t, err := kind.Parse(v.String(option), with)
	if err == nil {
		err = t.Check()
	}
	v.fail(option, err)
	return t
}

// endOfBackup returns the target that --backup stands for where no other is given, or nil without that option.
func (v *values) endOfBackup() target.Target {
	ids := v.backups()
	if len(ids) == 0 || v.IsSet("to") {
		return nil
	}
	v.fail("backup", repo.CheckName("backup", string(ids[0])))
	return target.EndOfBackup{ID: ids[0]}
}

func parseTime(text string) (time.Time, error) {
	now, err := human.LocalNow(os.Getenv("TZ"))
	if err != nil {
		return now, err
	}
	return human.ParseTime(text, now)
}

// since reads a length of time back from now, or a moment. It is zero for an
// option that is not given.
func (v *values) since() time.Time {
	text := v.String("since")
	if text == "" {
		return time.Time{}
	}
	ago, errAgo := human.ParseDuration(text)
	if errAgo == nil {
		return time.Now().Add(-ago)
	}
	t, err := parseTime(text)
	if err != nil && !strings.ContainsAny(text, "-:/") {
		err = errAgo
	}
	v.fail("since", err)
	return t
}
