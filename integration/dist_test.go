package integration

import (
	"bytes"
	"debug/elf"
	"debug/macho"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/demo"
)

const (
	distCheckout = ".."
	distVersion  = "v1.2.3-4-gabcdef0"
	distPackaged = "1.2.3+4.gabcdef0-1"
	distHost     = runtime.GOOS + "/" + runtime.GOARCH
)

// distContents are in both kinds of package.
var distContents = []string{
	"/usr/bin/tidemark",
	"/etc/tidemark/tidemark.yaml",
	"/usr/lib/systemd/system/tidemark-agent@.service",
	"/usr/share/man/man1/tidemark.1.gz",
	"/usr/share/bash-completion/completions/tidemark",
	"/usr/share/fish/vendor_completions.d/tidemark.fish",
	"/usr/share/doc/tidemark/setup.md",
}

func TestDist(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	distNeeds(t, "make", "sha256sum")
	l := harness.New(t, harness.OnDisk)
	platforms, chosen := []string{distHost}, distHost
	if harness.Full() {
		platforms, chosen = []string{"linux/amd64", "linux/arm64", "darwin/arm64"}, ""
	}
	dist := l.Path("dist")
	out, err := distCommand(distCheckout, "make", "dist", "VERSION="+distVersion, "DIST_DIR="+dist, "DIST_PLATFORMS="+chosen).CombinedOutput()
	if bytes.Contains(out, []byte("cannot install nfpm")) {
		t.Logf("%s", out)
		harness.SkipLoudly(t, "the packages, because nfpm could not be installed")
	} else if err != nil {
		t.Fatalf("make dist: %v: %s", err, out)
	}

	files, err := os.ReadDir(dist)
	harness.Check(t, err)
	if checked := distRun(t, dist, "sha256sum", "-c", "SHA256SUMS"); strings.Count(checked, ": OK") != len(files)-1 {
		t.Errorf("SHA256SUMS does not cover %v:\n%s", files, checked)
	}
	for _, platform := range platforms {
		system, arch, _ := strings.Cut(platform, "/")
		binary := filepath.Join(dist, "tidemark-"+system+"-"+arch)
		t.Run(system+"-"+arch, func(t *testing.T) { distCheckBinary(t, binary, platform) })
		if system == "linux" {
			t.Run("deb-"+arch, func(t *testing.T) { distCheckDeb(t, l.In(t), binary, arch) })
			t.Run("rpm-"+arch, func(t *testing.T) { distCheckRPM(t, binary, arch) })
			t.Run("image-"+arch, func(t *testing.T) {
				checkImage(t, filepath.Join(dist, "tidemark-image.tar"), distVersion, arch, binary)
			})
		}
	}
}

func distCheckBinary(t *testing.T, path, platform string) {
	data, err := os.ReadFile(path)
	harness.Check(t, err)
	if !bytes.Contains(data, []byte(distVersion)) {
		t.Errorf("it does not hold the version %s", distVersion)
	}
	if platform == "darwin/arm64" {
		file, err := macho.NewFile(bytes.NewReader(data))
		harness.Check(t, err)
		libraries, err := file.ImportedLibraries()
		harness.Check(t, err)
		// macOS allows no system calls but through its own libraries.
		foreign := func(l string) bool { return !strings.HasPrefix(l, "/usr/lib/") && !strings.HasPrefix(l, "/System/") }
		if file.Cpu != macho.CpuArm64 || slices.ContainsFunc(libraries, foreign) {
			t.Errorf("it is for %s and needs %q", file.Cpu, libraries)
		}
		return
	}
	file, err := elf.NewFile(bytes.NewReader(data))
	harness.Check(t, err)
	if want := map[string]elf.Machine{"linux/amd64": elf.EM_X86_64, "linux/arm64": elf.EM_AARCH64}[platform]; file.Machine != want {
		t.Errorf("it is for %s, want %s", file.Machine, want)
	}
	if slices.ContainsFunc(file.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP || p.Type == elf.PT_DYNAMIC }) {
		t.Error("it is linked dynamically")
	}
}

func distCheckDeb(t *testing.T, l *harness.Lab, binary, arch string) {
	distNeeds(t, "dpkg-deb")
	deb := filepath.Join(filepath.Dir(binary), "tidemark_"+distPackaged+"_"+arch+".deb")
	control := distRun(t, "", "dpkg-deb", "--show", "--showformat", "${Package} ${Version} ${Architecture} ${Maintainer}", deb)
	if want := "tidemark " + distPackaged + " " + arch + " The Tidemark authors"; control != want {
		t.Errorf("its control data is %q, want %q", control, want)
	}
	if conffiles := distRun(t, "", "dpkg-deb", "--info", deb, "conffiles"); conffiles != "/etc/tidemark/tidemark.yaml" {
		t.Errorf("an upgrade would keep the edits of %q", conffiles)
	}
	for line := range strings.Lines(distRun(t, "", "dpkg-deb", "--contents", deb)) {
		if f := strings.Fields(line); f[1] != "root/root" || !slices.Contains([]string{"drwxr-xr-x", "-rwxr-xr-x", "-rw-r--r--"}, f[0]) {
			t.Errorf("wrong owner or mode: %s", line)
		}
	}

	root := l.Path("root")
	distRun(t, "", "dpkg-deb", "--extract", deb, root)
	for _, path := range append(slices.Clip(distContents), "/usr/share/zsh/vendor-completions/_tidemark", "/usr/share/doc/tidemark/copyright") {
		if info, err := os.Stat(root + path); err != nil || info.Size() == 0 {
			t.Errorf("%s is missing or empty", path)
		}
	}
	distRun(t, "", "cmp", binary, root+"/usr/bin/tidemark")
	if "linux/"+arch == distHost {
		distCheckInstalled(l, root+"/usr/bin/tidemark", distVersion)
		t.Run("unit", func(t *testing.T) { distCheckUnit(t, l.In(t), root) })
	}
}

// distCheckUnit has systemd read the unit, and then runs its command line.
func distCheckUnit(t *testing.T, l *harness.Lab, root string) {
	unit, err := os.ReadFile(root + "/usr/lib/systemd/system/tidemark-agent@.service")
	harness.Check(t, err)
	moved := strings.NewReplacer("/usr/bin/", root+"/usr/bin/", "/etc/tidemark/", root+"/etc/tidemark/").Replace(string(unit))

	server := l.Server("worker-1")
	config, err := os.OpenFile(root+"/etc/tidemark/tidemark.yaml", os.O_WRONLY|os.O_APPEND, 0)
	harness.Check(t, err)
	_, err = config.WriteString("nodes:\n  worker-1:\n    source: " + server.DSN + "\n")
	harness.Check(t, errors.Join(err, config.Close()))
	_, line, _ := strings.Cut(moved, "\nExecStart=")
	line, _, _ = strings.Cut(line, "\n")
	words := strings.Fields(strings.ReplaceAll(line, "%i", server.Name))
	agent := distLaunch(l, words[0], words[1:]...)
	l.AwaitLive(server.Name, agent)
	agent.Stop()

	distNeeds(t, "systemd-analyze")
	path := filepath.Join(l.Mkdir("units"), "tidemark-agent@worker-1.service")
	harness.Check(t, os.WriteFile(path, []byte(moved), 0o644))
	// It exits 0 after most complaints, and also makes them of the system's units.
	if out := distRun(t, "", "systemd-analyze", "verify", "--man=no", path); strings.Contains(out, "tidemark") {
		t.Errorf("systemd-analyze: %s", out)
	}
}

func distCheckRPM(t *testing.T, binary, arch string) {
	distNeeds(t, "rpm")
	arch = map[string]string{"amd64": "x86_64", "arm64": "aarch64"}[arch]
	rpm := filepath.Join(filepath.Dir(binary), "tidemark-"+distPackaged+"."+arch+".rpm")
	database := t.TempDir()
	query := func(format string) string {
		return distRun(t, "", "rpm", "--dbpath", database, "--query", "--queryformat", format, "--package", rpm)
	}
	if got, want := query("%{NAME} %{VERSION}-%{RELEASE} %{ARCH} %{LICENSE}"), "tidemark "+distPackaged+" "+arch+" Apache-2.0"; got != want {
		t.Errorf("its header is %q, want %q", got, want)
	}
	sum, _, _ := strings.Cut(distRun(t, "", "sha256sum", binary), " ")
	wants := []string{"/usr/bin/tidemark -rwxr-xr-x root () " + sum, "/etc/tidemark/tidemark.yaml -rw-r--r-- root (cn)"}
	for _, path := range append(slices.Clip(distContents[1:]), "/usr/share/zsh/site-functions/_tidemark", "/usr/share/licenses/tidemark/LICENSE") {
		wants = append(wants, path+" -rw-r--r-- root")
	}
	files := query(`[%{FILENAMES} %{FILEMODES:perms} %{FILEUSERNAME} (%{FILEFLAGS:fflags}) %{FILEDIGESTS}\n]`)
	for _, want := range wants {
		if !strings.Contains(files, want) {
			t.Errorf("it lacks %q:\n%s", want, files)
		}
	}
	distRun(t, "", "rpm", "--dbpath", database, "--checksig", "--nosignature", rpm)
}

func TestDistFromGitURL(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	distNeeds(t, "git", "make")
	const tag = "v1.2.3"
	l := harness.New(t, harness.OnDisk)
	origin, clone, prefix, gobin := distSources(t), filepath.Join(t.TempDir(), "clone"), l.Path("prefix"), l.Path("gobin")
	distRun(t, origin, "git", "init")
	distRun(t, origin, "git", "add", ".")
	distRun(t, origin, "git", "-c", "user.name=The Tidemark authors", "-c", "user.email=authors@tidemark.invalid", "commit", "-m", "Release")
	distRun(t, origin, "git", "tag", tag)
	distRun(t, "", "git", "clone", "file://"+origin, clone)

	distRun(t, clone, "make")
	distRun(t, clone, "make", "install", "PREFIX="+prefix)
	// The short run compiles as make does, to find it all in the cache. GOFLAGS
	// may have turned off -buildvcs, which is Go's default.
	install := harness.Pick([]string{"CGO_ENABLED=0", "go", "install", "-trimpath"}, []string{"go", "install"})
	distRun(t, clone, "env", slices.Concat([]string{"GOBIN=" + gobin}, install, []string{"-buildvcs=auto", "./cmd/tidemark"})...)
	harness.Check(t, errors.Join(os.RemoveAll(clone), os.RemoveAll(origin)))

	for name, dir := range map[string]string{"make install": prefix + "/bin", "go install": gobin} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			distCheckInstalled(l.In(t), dir+"/tidemark", tag)
		})
	}
}

// distSources copies the sources as they are now. A clone of the checkout would
// miss uncommitted changes, and depend on its having a history.
func distSources(t *testing.T) string {
	to := t.TempDir()
	harness.Check(t, fs.WalkDir(os.DirFS(distCheckout), ".", func(path string, d fs.DirEntry, err error) error {
		if err != nil || path == "." {
			return err
		}
		from := filepath.Join(distCheckout, path)
		if d.IsDir() {
			code, _ := filepath.Glob(filepath.Join(from, "*.go"))
			if path == d.Name() && len(code) == 0 && !slices.Contains([]string{"cmd", "internal", "packaging", "scripts", "docs"}, path) {
				return fs.SkipDir
			}
			return os.Mkdir(filepath.Join(to, path), 0o755)
		}
		if !d.Type().IsRegular() || path == ".git" { // which is a file in a worktree
			return nil
		}
		info, errInfo := d.Info()
		data, errRead := os.ReadFile(from)
		if err := errors.Join(errInfo, errRead); err != nil {
			return err
		}
		return os.WriteFile(filepath.Join(to, path), data, info.Mode())
	}))
	return to
}

func TestDistVersionsSort(t *testing.T) {
	t.Parallel()
	var ascending []string
	for _, c := range []struct{ described, seconds, want string }{
		{"fedcba9-dirty", "100", "0.0.0~100.fedcba9.dirty"},
		{"1234567", "200", "0.0.0~200.1234567"},
		{"development", "300", "0.0.0~300.development"},
		{"v1.2.0-rc.1", "0", "1.2.0~rc.1"},
		{"v1.2.0-rc.1-2-gabcdef0", "0", "1.2.0~rc.1+2.gabcdef0"},
		{"v1.2.0", "0", "1.2.0"},
		{"v1.2.0-dirty", "0", "1.2.0+0.dirty"},
		{"v1.2.0-9-gfedcba9", "0", "1.2.0+9.gfedcba9"},
		{"v1.2.0-10-gabcdef0-dirty", "0", "1.2.0+10.gabcdef0.dirty"},
		{"1.2.1", "0", "1.2.1"},
	} {
		got := distRun(t, distCheckout, "packaging/package-version.sh", c.described, c.seconds)
		if got != c.want {
			t.Errorf("%s became %s, want %s", c.described, got, c.want)
		}
		ascending = append(ascending, got+"-1")
	}
	distNeeds(t, "dpkg")
	for i := 1; i < len(ascending); i++ {
		distRun(t, "", "dpkg", "--compare-versions", ascending[i-1], "lt", ascending[i])
	}
}

// distCheckInstalled runs an installed program in the lab, far from any sources.
func distCheckInstalled(l *harness.Lab, program, version string) {
	l.Helper()
	if p := distLaunch(l, program, "version"); p.Wait() != 0 || !strings.HasPrefix(p.Stdout(), "tidemark "+version+" (") {
		l.Errorf("want version %s, but %s", version, p)
	}
	p := distLaunch(l, program, "demo", "--json")
	if p.Wait() != 0 {
		l.Fatalf("%s", p)
	}
	if counts := harness.Decode[demo.Counts](p); counts.Recovered == 0 || counts.Recovered != counts.AtDrop {
		l.Errorf("the demo did not get its rows back: %s", p)
	}
}

func distLaunch(l *harness.Lab, program string, args ...string) *harness.Process {
	l.Helper()
	cmd := exec.Command(program, args...)
	cmd.Env, cmd.Dir = l.Env, l.Dir
	return l.Launch(cmd)
}

func distNeeds(t *testing.T, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			harness.SkipLoudly(t, "%s, because %s is not installed", t.Name(), program)
		}
	}
}

// distCommand prepares a build tool. It keeps Go's settings and caches, but not
// what a surrounding make or git hook would impose.
func distCommand(dir, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return slices.ContainsFunc([]string{"MAKE", "MFLAGS=", "GIT_", "VERSION=", "DESTDIR="}, func(p string) bool { return strings.HasPrefix(variable, p) })
	})
	cmd.Env = slices.Concat(cmd.Env, harness.AWSEnv("http://127.0.0.1:1"), []string{"LC_ALL=C", "GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1"})
	return cmd
}

// distRun has no time limit, since a build with a cold cache can take minutes.
func distRun(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	out, err := distCommand(dir, program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v: %s", program, args, err, out)
	}
	return strings.TrimSpace(string(out))
}
