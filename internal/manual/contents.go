package manual

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// This file has what the man page and the command reference both say.

// entry is a term with its meaning, as one row of a table or one item of a list.
type entry struct{ term, meaning string }

const overview = `An agent beside each PostgreSQL server sends base backups and all WAL to a repository, in S3 or a directory.
From the repository alone, fork, pitr and restore rebuild one server, or every node of a formation such as a
Citus cluster, as of any moment in the window that status shows.`

const optionRules = `Options follow the command. Each can also come from the environment, as TIDEMARK_SHIP_INTERVAL does for
--ship-interval, or from the file that --config names. A flag beats the environment, which beats the file.
Lengths of time need a unit (90s, 12h, 10d). Sizes are multiples of 1024 (16MB).

Every command takes these options:`

var exitStatuses = []entry{
	{"0", "Success."},
	{"1", "Failure. From wal-fetch, only that the file is proven absent."},
	{"2", "Wrong usage: a mistake in the options or in the configuration file."},
	{"above 125", "Any other failure of wal-fetch, which PostgreSQL must not take for the end of the archive."},
}

var environment = []entry{
	{"TIDEMARK_*", "Any option: its name in capitals, with underscores for hyphens."},
	{"PGHOST, PGPORT, PGUSER, PGPASSWORD, ...", "Whatever --source leaves out, as in libpq."},
	{"AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_PROFILE, AWS_REGION, ...", "S3 credentials and region, as in any AWS tool."},
	{"AWS_ENDPOINT_URL", "The store, unless --s3-endpoint names one."},
	{"AWS_CA_BUNDLE", "A file of certificate authorities to trust for the store."},
	{"AZURE_STORAGE_CONNECTION_STRING, AZURE_STORAGE_ACCOUNT, AZURE_STORAGE_KEY, AZURE_STORAGE_SAS_TOKEN, AZURE_CLIENT_ID, ...", "The account and credentials of an azure:// URL, as in Azure's tools."},
	{"GOOGLE_APPLICATION_CREDENTIALS, GOOGLE_CREDENTIALS", "A file of credentials for a gs:// URL, or that file's text."},
	{"STORAGE_EMULATOR_HOST", "An emulator that stands in for Google Cloud Storage."},
	{"SSL_CERT_FILE", "A file of certificate authorities to trust for an azure:// or gs:// URL."},
	{"TIDEMARK_SFTP_PASSWORD, TIDEMARK_SFTP_KEY_PASSPHRASE, SSH_AUTH_SOCK", "The password, the key's passphrase and the ssh-agent for an sftp:// URL."},
	{"TZ", "The zone of schedules, and of times that are given without one."},
	{"XDG_STATE_HOME", "Stands in for ~/.local/state."},
}

var manualFiles = []entry{
	{"/etc/tidemark/tidemark.yaml", "The configuration of the tidemark-agent@NODE services. A command reads it too if it needs a repository and is given none."},
	{"/etc/tidemark/credentials.env, /etc/tidemark/NODE.env", "Optional variables for every such service, and for one node's."},
	{"~/.local/state/tidemark", "The records of this user's forks, unless --state-dir is given."},
	{"~/.pgpass, ~/.aws/config, ~/.aws/credentials", "Read as by libpq and by AWS tools."},
}

// writeManual writes what the man page and the command reference both hold.
func writeManual(p markdown, root Topic, repoFlags []cli.Flag) {
	shared := sharedOptions(root, repoFlags)
	p.section("Options")
	writeProse(p, optionRules)
	p.terms("Option", optionEntries(shared))

	p.section("Commands")
	var earlier []Topic
	for _, t := range root.All()[1:] {
		t.Options = except(t.Options, shared)
		p.command(t)
		writeProse(p, t.description)
		writeOptions(p, t, earlier)
		earlier = append(earlier, t)
	}

	p.section("Exit status")
	p.terms("Status", exitStatuses)
	p.section("Environment")
	p.terms("Variable", environment)
	p.section("Files")
	p.terms("File", manualFiles)
}

// sharedOptions returns the options that every command takes: the repository's, which even the
// commands that do not list them accept, and those that every command lists.
func sharedOptions(root Topic, repoFlags []cli.Flag) []Option {
	var shared []Option
	for _, flag := range repoFlags {
		shared = append(shared, describeFlag(flag))
	}
	leaves := slices.DeleteFunc(root.All(), func(t Topic) bool { return len(t.children) > 0 })
	for _, o := range except(leaves[0].Options, shared) {
		if !slices.ContainsFunc(leaves, func(t Topic) bool { return !slices.Contains(t.Options, o) }) {
			shared = append(shared, o)
		}
	}
	return shared
}

// writeOptions writes a command's options. If it has many in common with an earlier command, it
// only names those and refers to that command.
func writeOptions(p markdown, t Topic, earlier []Topic) {
	const worthReferring = 8
	own := t.Options
	like := ""
	for _, other := range earlier {
		if rest := except(t.Options, other.Options); len(t.Options)-len(rest) >= worthReferring && len(rest) < len(own) {
			own = rest
			like = other.Path
		}
	}
	if len(own) > 0 {
		p.terms("Option", optionEntries(own))
	}
	if like != "" {
		var names []string
		for _, o := range except(t.Options, own) {
			names = append(names, "--"+o.Name)
		}
		p.paragraph("As for " + like + ": " + strings.Join(names, ", ") + ".")
	}
}

// except returns the options that are not among the others.
func except(options, others []Option) []Option {
	return slices.DeleteFunc(slices.Clone(options), func(o Option) bool { return slices.Contains(others, o) })
}

func optionEntries(options []Option) []entry {
	var entries []entry
	for _, o := range options {
		entries = append(entries, entry{o.Synopsis(), o.meaning()})
	}
	return entries
}

// writeProse writes help text, in which indented lines are examples.
func writeProse(p markdown, prose string) {
	indented := func(line string) bool { return strings.HasPrefix(line, "  ") }
	for block := range strings.SplitSeq(prose, "\n\n") {
		if block == "" {
			continue
		}
		lines := strings.Split(block, "\n")
		for len(lines) > 0 {
			end := slices.IndexFunc(lines, func(line string) bool { return indented(line) != indented(lines[0]) })
			if end < 0 {
				end = len(lines)
			}
			run := lines[:end]
			lines = lines[end:]
			if !indented(run[0]) {
				p.paragraph(strings.Join(run, "\n"))
				continue
			}
			for i := range run {
				run[i] = run[i][2:]
			}
			p.example(run)
		}
	}
}

func sentence(summary string) string {
	if summary == "" {
		return ""
	}
	return strings.ToUpper(summary[:1]) + summary[1:] + "."
}
