// Package pgconf reads and rewrites PostgreSQL's configuration files.
package pgconf

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Setting is one line of postgresql.conf.
type Setting struct {
	Name  string `json:"name"`
	Value string `json:"value"`

	// Outside is set when the source has it from anywhere but a file in its
	// data directory.
	Outside bool `json:"outside,omitempty"`
	// Auto is set when it comes from ALTER SYSTEM.
	Auto bool `json:"auto,omitempty"`
}

var (
	namePattern = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_$]*(?:\.[A-Za-z_][A-Za-z0-9_$]*)*$`)
	linePattern = regexp.MustCompile(`^\s*([A-Za-z_][A-Za-z0-9_$.]*)(?:\s*=\s*|\s+|\b)('(?:[^'\\\n]|\\.|'')*'|[^\s'#=][^\s'#]*)\s*(?:#.*\s*)?$`)
	nameAtStart = regexp.MustCompile(`^\s*([A-Za-z_][A-Za-z0-9_$.]*)`)
	escape      = regexp.MustCompile(`''|\\[0-7]{1,3}|\\.`)
)

// ValidName reports whether a setting can have the name.
func ValidName(name string) bool {
	return namePattern.MatchString(name) && !strings.HasPrefix(strings.ToLower(name), "include")
}

// ParseLine reads a line that sets something or includes a file.
func ParseLine(line string) (Setting, bool) {
	m := linePattern.FindStringSubmatch(line)
	if m == nil {
		return Setting{}, false
	}
	value := m[2]
	if value[0] == '\'' {
		value = escape.ReplaceAllStringFunc(value[1:len(value)-1], unescape)
	}
	return Setting{Name: strings.ToLower(m[1]), Value: value}, true
}

// leadingName returns the name that a line begins with, whatever follows.
func leadingName(line string) string {
	if m := nameAtStart.FindStringSubmatch(line); m != nil {
		return strings.ToLower(m[1])
	}
	return ""
}

// mentionsSecret reports whether a line may hold a password or another secret.
func mentionsSecret(line string) bool {
	line = strings.ToLower(line)
	return strings.Contains(line, "password") || strings.Contains(line, "secret")
}

// unescape returns the character that an escape sequence in a quoted value stands for.
func unescape(s string) string {
	if n, err := strconv.ParseUint(s[1:], 8, 16); err == nil {
		return string([]byte{byte(n)})
	}
	if i := strings.Index("bfnrt", s[1:]); i >= 0 {
		return "\b\f\n\r\t"[i : i+1]
	}
	return s[1:]
}

// Line returns the setting as a line of a file, quoted so that no value can break out of it.
func (s Setting) Line() string {
	return fmt.Sprintf("%s = '%s'\n", s.Name, strings.NewReplacer(`\`, `\\`, `'`, `''`, "\n", `\n`, "\r", `\r`).Replace(s.Value))
}

// On reports whether a value is PostgreSQL's true.
func On(value string) bool {
	value = strings.ToLower(value)
	return value != "" && (value == "on" || value == "1" || strings.HasPrefix("true", value) || strings.HasPrefix("yes", value)) //nolint:gocritic // any prefix of these words counts
}

// Bytes reads a size, which counts in pages unless it has a unit. It returns zero for text that is not a
// size.
func Bytes(value string) int64 {
	number := strings.TrimRight(value, "kMGTB ")
	scale := map[string]float64{"": 8 << 10, "B": 1, "kB": 1 << 10, "MB": 1 << 20, "GB": 1 << 30, "TB": 1 << 40}
	n, _ := strconv.ParseFloat(strings.TrimSpace(number), 64)
	return int64(n * scale[strings.TrimSpace(value[len(number):])])
}

// GuardsAccess reports whether losing a setting could let more clients in, or let them in less safely.
func GuardsAccess(name string) bool {
	for _, prefix := range []string{"ssl", "unix_socket_", "krb_", "gss_", "oauth_", "db_user_namespace"} {
		if strings.HasPrefix(name, prefix) {
			return true
		}
	}
	return false
}

// ConnectsOut reports whether a setting ties a server to other servers or to an
// archive. These are also the settings that hold passwords, so they are neither
// captured nor restored.
func ConnectsOut(name string) bool {
	switch name {
	case "primary_conninfo", "primary_slot_name", "restore_command", "archive_mode", "archive_command", "archive_library",
		"archive_cleanup_command", "recovery_end_command", "recovery_min_apply_delay", "promote_trigger_file",
		"synchronous_standby_names", "synchronized_standby_slots", "sync_replication_slots", "ssl_passphrase_command":
		return true
	}
	return strings.HasPrefix(name, "recovery_target")
}

// Managed reports whether a user's value for a setting would derail a recovery,
// or undo a copy's detachment.
func Managed(name string) bool {
	switch name {
	case "port", "data_directory", "config_file", "unix_socket_directories", "restore_command", "primary_conninfo":
		return true
	}
	return strings.HasPrefix(name, "recovery_") && name != "recovery_prefetch"
}
