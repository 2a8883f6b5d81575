package pg

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
)

// This file finds out which libraries and locales an installation can use.

// LibDir returns the directory that $libdir stands for, or "" if it is not in a usual place.
func (in Install) LibDir() string {
	program, err := filepath.EvalSymlinks(filepath.Join(in.Bin, "postgres"))
	if err != nil {
		return ""
	}
	prefix := filepath.Dir(filepath.Dir(program))
	places := []string{"lib/postgresql", "lib", "lib64/pgsql", "lib/pgsql", "lib64", fmt.Sprint("../lib/postgresql", in.Version)}
	for _, place := range places {
		for _, library := range []string{"plpgsql.so", "plpgsql.dylib"} {
			if _, err := os.Stat(filepath.Join(prefix, place, library)); err == nil {
				return filepath.Join(prefix, place)
			}
		}
	}
	return ""
}

// HasLocale reports whether a server can use a locale of the C library.
func (in Install) HasLocale(ctx context.Context, name string) bool {
	if name == "" || name == "C" || name == "POSIX" {
		return true
	}
	with := func(locale string) bool {
		return in.Command(ctx, "postgres", "-C", "port", "-D", "/", "-c", "config_file=/dev/null", "-c", "lc_time="+locale).Run() == nil
	}
	// If the test fails even for the C locale, it cannot be run here, and the locale is assumed to exist.
	return with(name) || !with("C")
}
