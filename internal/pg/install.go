package pg

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Install is a set of server programs and the user who runs them.
type Install struct {
	Bin     string
	Version wal.Version
	User    User
}

// FindInstall finds the programs of a major version: in bin if that is given,
// and otherwise where packages put them. Version zero takes the newest.
func FindInstall(ctx context.Context, version wal.Version, bin string, user User) (Install, error) {
	if bin != "" {
		in, err := inspect(ctx, bin, user)
		switch {
		case err != nil:
			return in, fmt.Errorf("--pg-bin: %w; name the directory that holds postgres and pg_ctl", err)
		case version != 0 && in.Version != version:
			return in, fmt.Errorf("--pg-bin has PostgreSQL %d, and the backup is of PostgreSQL %d; name that version's directory, or leave --pg-bin out", in.Version, version)
		}
		return in, nil
	}
	for v := wal.NewestVersion; v >= wal.OldestVersion; v-- {
		if version != 0 && v != version {
			continue
		}
		for _, dir := range usualPlaces(v) {
			if in, err := inspect(ctx, dir, user); err == nil && in.Version == v {
				return in, nil
			}
		}
	}
	if version == 0 {
		return Install{}, fmt.Errorf("found no PostgreSQL %d to %d server programs; install them (on Debian: apt-get install postgresql), or name their directory with --pg-bin",
			wal.OldestVersion, wal.NewestVersion)
	}
	return Install{}, fmt.Errorf("found no PostgreSQL %[1]d server programs; install them (on Debian: apt-get install postgresql-%[1]d), or name their directory with --pg-bin", version)
}

// usualPlaces returns the directories in which to look for a version's programs: those of the common
// packages, then PATH, then that of a build from source.
func usualPlaces(v wal.Version) []string {
	var dirs []string
	for _, pattern := range []string{
		"/usr/lib/postgresql/%d/bin", "/usr/pgsql-%d/bin", "/usr/libexec/postgresql%d", "/usr/lib/postgresql%d/bin",
		"/opt/homebrew/opt/postgresql@%d/bin", "/usr/local/opt/postgresql@%d/bin",
	} {
		dirs = append(dirs, fmt.Sprintf(pattern, v))
	}
	return append(append(dirs, filepath.SplitList(os.Getenv("PATH"))...), "/usr/local/pgsql/bin")
}

// inspect checks that a directory has server programs which the user can run, and reads their version.
func inspect(ctx context.Context, dir string, user User) (Install, error) {
	dir, err := filepath.Abs(dir)
	in := Install{Bin: dir, User: user}
	if err != nil {
		return in, err
	}
	for _, program := range []string{"postgres", "pg_ctl"} {
		if _, err := os.Stat(filepath.Join(dir, program)); err != nil {
			return in, fmt.Errorf("%s has no %s", dir, program)
		}
	}
	out, err := in.Command(ctx, "postgres", "--version").Output()
	if err != nil {
		return in, fmt.Errorf("user %s cannot run %s/postgres (%w)", user.Name, dir, err)
	}
	_, text, _ := strings.Cut(string(out), ") ")
	in.Version = ParseVersion(text)
	return in, nil
}

// Command prepares one of the installation's programs.
func (in Install) Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := in.User.Command(ctx, filepath.Join(in.Bin, program), args...)
	// The server that pg_ctl starts needs no name, and outlives the one that this process lends.
	if program != "pg_ctl" {
		name, _ := lentName()
		cmd.Env = append(cmd.Env, name...)
	}
	return cmd
}

// Command prepares a program to run as the user. It gets only the part of the
// environment that a server needs: no credentials, and no PG variables.
func (u User) Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = "/"
	cmd.Env = []string{"HOME=" + u.Home, "USER=" + u.Name, "LOGNAME=" + u.Name}
	for _, name := range []string{"PATH", "TZ", "LANG", "LOCPATH", "LC_ALL", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"} {
		if value, ok := os.LookupEnv(name); ok {
			cmd.Env = append(cmd.Env, name+"="+value)
		}
	}
	// The program gets a session of its own, so that a terminal's Ctrl-C reaches only this process.
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: u.switchTo, Setsid: true}
	return cmd
}

// Can reports whether the user passes a test(1) on a path, such as -w.
func (u User) Can(ctx context.Context, test, path string) bool {
	return u.Command(ctx, "/bin/sh", "-c", `test "$0" "$1"`, test, path).Run() == nil
}

// ShellQuote makes text one word for a POSIX shell.
func ShellQuote(text string) string {
	if text != "" && strings.Trim(text, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_@%+=:,./-") == "" {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
