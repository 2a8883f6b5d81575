package main

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file has what keeps backups past the window: `backups pin` and `unpin`, and the options for the calendar.

func keepFlags() []cli.Flag {
	return []cli.Flag{
		text("keep-weekly", "", "past the window, keep the first backup of each of the last `N` weeks (default: what is stored)"),
		text("keep-monthly", "", "the same for `N` months"),
		text("keep-yearly", "", "the same for `N` years"),
	}
}

// keepCounts reads those options. Each that is not given is nil.
func (v *values) keepCounts() tidemark.KeepCounts {
	count := func(option string) *int {
		if !v.IsSet(option) {
			return nil
		}
		n, err := strconv.Atoi(strings.TrimSpace(v.String(option)))
		if err != nil || n < 0 || n > repo.MaxKept {
			v.fail(option, fmt.Errorf("%q is not a number from 0 to %d", v.String(option), repo.MaxKept))
		}
		return &n
	}
	return tidemark.KeepCounts{Weekly: count("keep-weekly"), Monthly: count("keep-monthly"), Yearly: count("keep-yearly")}
}

func runPin(e *env, v *values, id tidemark.BackupID) error {
	v.refuseAsOf("pin", "leave it out")
	r, err := e.open(v)
	if err != nil {
		return err
	}
	kept, err := r.Pin(v.Context.Context, id, v.String("note"))
	if err != nil {
		return err
	}
	return show(e, kept, func(w io.Writer) {
		fmt.Fprintf(w, "Backup %s is pinned. It stays recoverable to %s, with `tidemark pitr --backup %[1]s`.\n", id, plan.Stamp(kept.Time))
		for _, part := range kept.Nodes {
			if part.Backup != id {
				fmt.Fprintf(w, "Node %s keeps backup %s for that moment.\n", part.Node, part.Backup)
			}
		}
	})
}

func runUnpin(e *env, v *values, id tidemark.BackupID) error {
	v.refuseAsOf("unpin", "leave it out")
	r, err := e.open(v)
	if err != nil {
		return err
	}
	result, err := r.Unpin(v.Context.Context, id)
	if err != nil {
		return err
	}
	return show(e, result, func(w io.Writer) {
		switch {
		case result.Released == 0:
			fmt.Fprintf(w, "Backup %s has no pin of its own.\n", id)
		case len(result.Still) == 0:
			fmt.Fprintf(w, "Backup %s is unpinned. Expiry deletes it once the window does not need it.\n", id)
		default:
			fmt.Fprintf(w, "Backup %s is unpinned.\n", id)
		}
		for _, k := range result.Still {
			if k.Reason == repo.Pinned {
				fmt.Fprintf(w, "It stays for the pin of backup %s.\n", k.Backup)
			} else {
				fmt.Fprintf(w, "It stays for %s, by --keep-%s.\n", k.Period, k.Reason)
			}
		}
	})
}

// describeKept writes how many moments are kept for each reason, and from when the oldest is.
func describeKept(kept []tidemark.KeptStatus) string {
	var counts []string
	for _, reason := range append(slices.Clone(repo.CalendarReasons), repo.Pinned) {
		backups := map[repo.BackupID]bool{}
		for _, k := range kept {
			if k.Reason == reason && k.Usable {
				backups[k.Backup] = true
			}
		}
		if len(backups) > 0 {
			counts = append(counts, fmt.Sprintf("%d %s", len(backups), reason))
		}
	}
	oldest := slices.IndexFunc(kept, func(k tidemark.KeptStatus) bool { return k.Usable })
	if oldest < 0 {
		return ""
	}
	return fmt.Sprintf("%s, back to %s; `tidemark backups` lists them", strings.Join(counts, ", "), plan.Stamp(kept[oldest].Time))
}
