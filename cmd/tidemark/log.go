package main

import (
	"errors"

	"github.com/urfave/cli/v2"

	"context"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
)

// plainHandler logs for a person at a terminal: no time, and no level but for
// trouble. The agent, whose log is kept, uses slog's own handlers.
type plainHandler struct {
	out   io.Writer
	attrs []slog.Attr
	least slog.Level
}

func (h plainHandler) Enabled(_ context.Context, level slog.Level) bool { return level >= h.least }
func (h plainHandler) WithGroup(string) slog.Handler                    { return h }

func (h plainHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	h.attrs = append(slices.Clip(h.attrs), attrs...)
	return h
}

func (h plainHandler) Handle(_ context.Context, r slog.Record) error {
	var details []string
	r.AddAttrs(h.attrs...)
	r.Attrs(func(a slog.Attr) bool {
		details = append(details, fmt.Sprintf("%s: %v", a.Key, a.Value))
		return true
	})
	line := r.Message
	if r.Level >= slog.LevelWarn {
		line = "warning: " + line
	}
	if len(details) > 0 {
		line += " (" + strings.Join(details, ", ") + ")"
	}
	_, err := fmt.Fprintln(h.out, line)
	return err
}

func logFlag() cli.Flag { return text("log-format", "text", "the log's `FORMAT`: text or json") }

// serviceLog returns the log of a command that runs unattended, in the format of --log-format.
func (e *env) serviceLog(v *values) *slog.Logger {
	var handler slog.Handler = slog.NewTextHandler(e.stderr, nil)
	if format := v.String("log-format"); format == "json" {
		handler = slog.NewJSONHandler(e.stderr, nil)
	} else if format != "text" {
		v.fail("log-format", errors.New("it is text or json"))
	}
	return slog.New(handler).With("node", v.node())
}
