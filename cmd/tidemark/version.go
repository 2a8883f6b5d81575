package main

import (
	"cmp"
	"fmt"
	"io"
	"runtime"
	"runtime/debug"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// release is set by the linker.
var release string

// version returns the release that the linker set, or else the module's version, or else
// "development".
func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && release == "" && info.Main.Version != "(devel)" && info.Main.Version != "" {
		return info.Main.Version
	}
	return cmp.Or(release, "development")
}

func versionCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "version",
		Usage: "print the version",
		Action: func(*cli.Context) error {
			document := struct {
				Version  string `json:"version"`
				Format   int    `json:"format"`
				Platform string `json:"platform"`
			}{version(), repo.Format, runtime.GOOS + "/" + runtime.GOARCH}
			return show(e, document, func(w io.Writer) {
				fmt.Fprintf(w, "tidemark %s (repository format %d, %s)\n", document.Version, document.Format, document.Platform)
			})
		},
	}
}
