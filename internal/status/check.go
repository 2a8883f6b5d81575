package status

import (
	"fmt"
	"time"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// Level is how bad things are. Its values are the exit statuses of a Nagios plugin.
type Level int

// The levels.
const (
	OK Level = iota
	Warning
	Critical
	Unknown
)

func (l Level) String() string { return [...]string{"OK", "WARNING", "CRITICAL", "UNKNOWN"}[l] }

// MarshalText implements encoding.TextMarshaler.
func (l Level) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

// Limit is the two ages beyond which something is a warning, and is critical.
type Limit struct{ Warning, Critical time.Duration }

func (l Limit) level(age time.Duration) Level {
	switch {
	case age > l.Critical:
		return Critical
	case age > l.Warning:
		return Warning
	}
	return OK
}

// Limits are a check's thresholds. Window, VerifyAge and DrillAge only warn, and are off
// when zero.
type Limits struct {
	Lag, BackupAge              Limit
	Window, VerifyAge, DrillAge time.Duration
}

// Verdict is the result of a check.
type Verdict struct {
	Level Level `json:"level"`
	// Reasons has the critical ones first.
	Reasons []string `json:"reasons"`

	// Lag and BackupAge are the worst among the nodes that count.
	Lag       float64 `json:"lag_seconds"`
	BackupAge float64 `json:"backup_age_seconds"`
	Window    float64 `json:"window_seconds"`
}

// add raises the verdict to a level and records the reason. With OK it does nothing.
func (v *Verdict) add(level Level, format string, args ...any) {
	reason := fmt.Sprintf(format, args...)
	switch level {
	case Critical:
		v.Reasons = append([]string{reason}, v.Reasons...)
	case Warning:
		v.Reasons = append(v.Reasons, reason)
	default:
	}
	v.Level = max(v.Level, level)
}

// Check judges a formation. A node in maintenance, or one that has left, does not count.
func (s *Formation) Check(limits Limits) Verdict {
	v := Verdict{Reasons: []string{}}
	// While a node is in maintenance, a mirror may be behind by that much more.
	maintenanceAllowance := time.Duration(0)
	for _, n := range s.Nodes {
		if n.Maintenance != nil {
			maintenanceAllowance = max(maintenanceAllowance, s.Time.Sub(n.Maintenance.Since)+limits.Lag.Critical)
		} else if n.Member {
			v.checkNode(n, s.Time, limits)
		}
	}
	for _, problem := range s.Problems {
		v.add(Critical, "%s", problem)
	}
	if s.Earliest != nil {
		window := s.Latest.Sub(*s.Earliest)
		v.Window = window.Seconds()
		if window < limits.Window {
			v.add(Warning, "the window is only %s", human.Duration(window))
		}
	}
	if d := s.LastCrossCheck; d != nil && !d.OK {
		v.add(Warning, "the last cross-check failed: %s", d.Error)
	}
	if d := s.LastDrill; d != nil && !d.OK && len(d.CrossCheck) == 0 {
		v.add(Warning, "the last drill failed: %s", d.Error)
	} else if limits.DrillAge > 0 && (d == nil || s.Time.Sub(d.Time) > limits.DrillAge) {
		v.add(Warning, "there has been no drill for %s", human.Duration(limits.DrillAge))
	}
	for _, m := range s.Mirrors {
		switch {
		case m.Error != "":
			v.add(Warning, "mirror %s: %s", m.Repository, m.Error)
		case m.Damaged:
			v.add(Warning, "mirror %s is damaged; run `tidemark verify --repair`", m.Repository)
		case s.Latest != nil && (m.Latest == nil || s.Latest.Sub(*m.Latest) > limits.Lag.Critical+maintenanceAllowance):
			v.add(Warning, "mirror %s is behind", m.Repository)
		}
	}
	return v
}

// checkNode adds what is wrong with one member of the formation.
func (v *Verdict) checkNode(n Node, now time.Time, limits Limits) {
	if n.Lag == nil {
		v.add(Critical, "node %s cannot be recovered", n.Name)
	} else {
		lag := time.Duration(*n.Lag * float64(time.Second))
		v.Lag = max(v.Lag, *n.Lag)
		v.add(limits.Lag.level(lag), "node %s is covered only until %s ago", n.Name, human.Duration(lag))
	}
	var last time.Time
	for _, b := range n.Backups {
		if b.Usable {
			last = b.Finished
		}
	}
	if !last.IsZero() {
		age := max(0, now.Sub(last))
		v.BackupAge = max(v.BackupAge, age.Seconds())
		v.add(limits.BackupAge.level(age), "the last backup of node %s is %s old", n.Name, human.Duration(age))
	}
	if n.State == repo.Offline || n.State == repo.Starting {
		v.add(Warning, "the agent of node %s is %s", n.Name, n.State)
	}
	if limits.VerifyAge > 0 && (n.Verified == nil || now.Sub(*n.Verified) > limits.VerifyAge) {
		v.add(Warning, "node %s has not been verified for %s", n.Name, human.Duration(limits.VerifyAge))
	}
	for _, problem := range n.Problems {
		v.add(Warning, "node %s: %s", n.Name, problem)
	}
}
