package capture

import (
	"io/fs"
	"maps"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// files is a server's files, by their paths.
type files map[string]string

func (f files) ReadFile(name string) ([]byte, error) {
	text, ok := f[name]
	if !ok {
		return nil, fs.ErrNotExist
	}
	return []byte(text), nil
}

func (f files) ReadDir(dir string) (names []string, _ error) {
	for name := range f {
		if path.Dir(name) == dir {
			names = append(names, path.Base(name))
		}
	}
	return names, nil
}

func sessionWith(running map[string]runningSetting) *session {
	s := &session{running: map[string]runningSetting{
		"data_directory": {value: "/data"}, "config_file": {value: "/etc/main.conf"}, "hba_file": {value: "/etc/hba.conf"},
	}}
	maps.Copy(s.running, running)
	return s
}

func TestMergeSettings(t *testing.T) {
	const fromFile, auto = "configuration file", "/data/" + pgconf.AutoFile
	s := sessionWith(map[string]runningSetting{
		"port":             {value: "1", source: "command line"},
		"work_mem":         {value: "4096", source: fromFile, file: auto},
		"timezone":         {value: "UTC", source: fromFile, file: "/data2/main.conf"},
		"fsync":            {value: "on", source: "default"},
		"primary_conninfo": {value: "password=secret", source: fromFile, file: auto},
	})
	s.mergeSettings([]fileSetting{
		{name: "port", value: "2", file: auto, applied: true},
		{name: "work_mem", value: "4MB", file: auto, applied: true},
		{name: "fsync", value: "maybe", file: auto},
	}, true)
	want := []pgconf.Setting{{Name: "port", Value: "1", Outside: true}, {Name: "timezone", Value: "UTC", Outside: true}, {Name: "work_mem", Value: "4MB", Auto: true}}
	if !reflect.DeepEqual(s.Settings, want) || s.Reach != pgconf.AllFiles {
		t.Errorf("got %+v with the reach %v, want %+v", s.Settings, s.Reach, want)
	}
	for dir, want := range map[string]pgconf.Reach{"/data": pgconf.AllSettings, "": pgconf.PublicSettings} {
		s := sessionWith(map[string]runningSetting{"data_directory": {value: dir}})
		s.mergeSettings(nil, false)
		if s.Reach != want {
			t.Errorf("with the data directory %q, the reach is %v, want %v", dir, s.Reach, want)
		}
	}
}

func TestProblems(t *testing.T) {
	line := func(name, value, problem string) fileSetting {
		return fileSetting{name: name, value: value, file: "f", line: "3", problem: problem}
	}
	minimal := line("wal_level", "Minimal", "")
	for _, c := range []struct {
		name    string
		written []fileSetting
		running map[string]runningSetting
		want    []string
	}{
		{name: "syntax", written: []fileSetting{line("", "", "syntax error")}, want: []string{"f, line 3: syntax error"}},
		{name: "a bad value", written: []fileSetting{line("port", "x", "not applied")}, want: []string{"f, line 3: port: not applied"}},
		{name: "a value that awaits a restart", written: []fileSetting{line("port", "1", "not applied")}, running: map[string]runningSetting{"port": {awaitsRestart: true}}},
		{name: "a removed line", written: []fileSetting{{name: "port", problem: "needs a restart"}}},
		{name: "minimal", written: []fileSetting{minimal}, want: []string{"wal_level is to become minimal, and max_wal_senders is not 0"}},
		{name: "minimal without senders", written: []fileSetting{minimal, line("max_wal_senders", "0", "")}},
		{name: "minimal, and a later line", written: []fileSetting{minimal, line("wal_level", "replica", "")}},
		{name: "minimal, and the command line", written: []fileSetting{minimal}, running: map[string]runningSetting{"wal_level": {value: "replica", source: "command line"}}},
		{name: "too many", written: slices.Repeat([]fileSetting{line("", "", "x")}, 50), want: slices.Repeat([]string{"f, line 3: x"}, maxProblems)},
	} {
		s := sessionWith(c.running)
		s.written = c.written
		s.findProblems(t.Context())
		if !slices.Equal(s.Problems, c.want) {
			t.Errorf("%s: got %q, want %q", c.name, s.Problems, c.want)
		}
	}
}

func TestSyntaxIsCheckedHereOnlyIfTheServerCannotBeAsked(t *testing.T) {
	for checked, want := range map[bool][]string{true: nil, false: {"/data/postgresql.auto.conf, line 2: syntax error"}} {
		s := sessionWith(nil)
		s.Checked = checked
		s.files = files{"/etc/main.conf": "port = 1\n", "/data/postgresql.auto.conf": "# comment\nport = 'open\n"}
		s.findProblems(t.Context())
		if !slices.Equal(s.Problems, want) {
			t.Errorf("got %q, want %q", s.Problems, want)
		}
	}
}

func TestReadAccess(t *testing.T) {
	s := sessionWith(map[string]runningSetting{"ssl_ca_file": {value: "ca.crt"}, "ssl_crl_dir": {value: "/crl"}})
	if err := s.readAccess(); err == nil || !strings.Contains(err.Error(), "/etc/hba.conf") {
		t.Errorf("with no way to the files: got %v", err)
	}
	s.files = files{}
	if err := s.readAccess(); err == nil || s.HBA != nil || s.CRLDir == nil {
		t.Errorf("with no files: got %v and %+v", err, s.Captured)
	}
	// An empty file must not look like one that was not captured.
	s.files = files{"/etc/hba.conf": "", "/data/ca.crt": "ca", "/crl/0123abcd.r0": "list", "/crl/server.key": "secret"}
	err := s.readAccess()
	if err != nil || len(s.HBA) == 0 || string(s.CA) != "ca" || !reflect.DeepEqual(s.CRLDir, map[string][]byte{"0123abcd.r0": []byte("list")}) {
		t.Errorf("got %v and %+v", err, s.Captured)
	}
}

func TestRevocationListsAreTakenAllOrNotAtAll(t *testing.T) {
	half := strings.Repeat("x", pgconf.MaxFile/2+1)
	if got := readRevocations(files{"/crl/00000000.r0": half, "/crl/00000000.r1": half}, "/crl"); got != nil {
		t.Errorf("got %d lists of a directory that is too large", len(got))
	}
}
