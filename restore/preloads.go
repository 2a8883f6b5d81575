package restore

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// This file takes out the libraries that would let a server start, but make every connection fail.

// unloadable matches the part of an error that says that a library cannot be loaded.
var unloadable = regexp.MustCompile(`(?:could not load library|could not access file|incompatible library).*`)

// tryLibrary returns why a session cannot load a library, or nil.
func (n *Node) tryLibrary(ctx context.Context, database pg.Bytes, setting, library string) error {
	if !n.hasLibrary(setting, library) {
		return errNotInstalled
	}
	settings := pg.Settings{setting: pgconf.JoinList([]string{library})}
	if search, ok := n.config.tree.Get("dynamic_library_path"); ok {
		settings["dynamic_library_path"] = search
	}
	if _, err := n.runWith(ctx, database, settings); err != nil && unloadable.MatchString(err.Error()) {
		return trialError(unloadable.FindString(err.Error()))
	}
	return nil
}

// fitSessionLibraries takes the libraries that a session cannot load out of the source's session and local
// preload settings.
func (n *Node) fitSessionLibraries(ctx context.Context, database pg.Bytes) {
	for _, setting := range []string{pgconf.SessionLibraries, pgconf.LocalLibraries} {
		line := n.config.tree.Find(setting)
		if line == nil || line.Chosen() {
			continue
		}
		for _, library := range pgconf.SplitList(line.Value) {
			if err := n.tryLibrary(ctx, database, setting, library); err != nil {
				n.dropLibrary(setting, library, err)
			}
		}
	}
}

// droppedLibrary is a library that has been taken out of a role's or a database's setting.
type droppedLibrary struct {
	Setting string `json:"setting"`
	Library string `json:"library"`
	Reason  string `json:"reason"`
}

// fitRoleLibraries is fitSessionLibraries for the settings of roles and databases.
func (n *Node) fitRoleLibraries(ctx context.Context, database pg.Bytes) error {
	var statements []string
	for _, setting := range n.rolePreloads {
		name, value, _ := strings.Cut(setting, "=")
		libraries := pgconf.SplitList(value)
		var usable []string
		for _, library := range libraries {
			if err := n.tryLibrary(ctx, database, name, library); err != nil {
				n.done.Libraries = append(n.done.Libraries, droppedLibrary{name, library, err.Error()})
			} else {
				usable = append(usable, library)
			}
		}
		if len(usable) < len(libraries) {
			statements = append(statements, fmt.Sprintf("UPDATE pg_db_role_setting SET setconfig = array_replace(setconfig, %[1]s, %[2]s) WHERE %[1]s = ANY (setconfig)",
				pg.QuoteLiteral(setting), pg.QuoteLiteral(name+"="+pgconf.JoinList(usable))))
		}
	}
	// The list includes what an earlier run took out.
	for _, dropped := range n.done.Libraries {
		n.noteDroppedLibrary("a role's or a database's "+dropped.Setting, dropped.Library, errors.New(dropped.Reason))
	}
	if len(statements) == 0 {
		return nil
	}
	return n.change(ctx, statements...)
}
