package console

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/carryback"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/human"
)

const (
	defaultSince = 24 * time.Hour

	// A request after a silence may be about an accident that is seconds old, so
	// the agents are asked to ship. Asking at every poll would undo their interval.
	silence    = time.Minute
	flushLimit = 5 * time.Second
)

// search is what was found in the archive as it stood at one time.
type search struct {
	drops.Report
	Since    time.Time `json:"since,omitzero"`
	Searched time.Time `json:"searched"`
	// Undo has commands for people to paste. The console never runs them.
	Undo []carryback.UndoCommand `json:"undo,omitempty"`
}

// reach returns the time from which a job must look for a transaction. That is the start of this
// search if it found the transaction and the query names its node and timeline. Otherwise it is
// zero, which means the whole window.
func (s search) reach(q drops.Query) time.Time {
	if _, err := q.Choose(s.Events); err != nil || q.Node == "" || q.Timeline == 0 {
		return time.Time{}
	}
	return s.Since
}

func (c *console) getDrops(w http.ResponseWriter, r *http.Request) error {
	since, err := parseSince(r.URL.Query().Get("since"), c.formation.Repo.Clock().Now())
	if err != nil {
		return err
	}
	found, err := c.drops.getIf(r.Context(),
		func(s search) bool { return !s.Since.After(since) },
		func(ctx context.Context) (search, error) { return c.search(ctx, since) })
	if err != nil {
		return unreadable(err)
	}
	found.Since = since
	found.Events = slices.DeleteFunc(slices.Clone(found.Events), func(e drops.Event) bool { return e.Time.Before(since) })
	found.Undo = commandsFor(found.Events, found.Undo)
	return reply(w, http.StatusOK, found)
}

// commandsFor returns those of some commands that are for one of the events.
func commandsFor(events []drops.Event, commands []carryback.UndoCommand) []carryback.UndoCommand {
	listed := map[carryback.UndoCommand]bool{}
	for _, e := range events {
		listed[carryback.UndoCommand{Node: e.Node, Timeline: e.Timeline, XID: e.XID}] = true
	}
	return slices.DeleteFunc(slices.Clone(commands), func(c carryback.UndoCommand) bool {
		c.Command = ""
		return !listed[c]
	})
}

// parseSince reads a length of time back from now, a moment, or "all", for which it returns zero.
func parseSince(text string, now time.Time) (time.Time, error) {
	switch text {
	case "":
		return now.Add(-defaultSince).UTC(), nil
	case "all":
		return time.Time{}, nil
	}
	if ago, err := human.ParseDuration(text); err == nil {
		return now.Add(-ago).UTC(), nil
	}
	if t, err := human.ParseTime(text, now.UTC()); err == nil {
		return t, nil
	}
	return time.Time{}, refuse(http.StatusBadRequest, "since is %q; write a length such as 3d, a time such as 2026-03-01T13:05:09Z, or all", text)
}

// search looks for drops. It has the agents ship first only if the last search was long ago.
func (c *console) search(ctx context.Context, since time.Time) (search, error) {
	clock := c.formation.Repo.Clock()
	o := tidemark.DropsOptions{Since: since, Wait: -1}
	if clock.Now().Sub(c.drops.last().Searched) > silence {
		o.Wait = flushLimit
	}
	s := search{Since: since, Searched: clock.Now().UTC()}
	found, err := c.Repository.Drops(ctx, o)
	if err == nil {
		s.Report = drops.Report{Events: found.Events, Notes: found.Notes}
		s.Undo = carryback.UndoCommands(ctx, c.access, found.Events)
	}
	return s, err
}
