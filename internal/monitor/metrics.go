package monitor

import (
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// collector turns a Snapshot into metrics. It leaves out a figure that is not known, so that
// none is ever made up.
type collector struct {
	labels   prometheus.Labels
	snapshot func() Snapshot
}

// oneIf is how a gauge shows a condition.
func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

// Describe says nothing, since which metrics there are depends on what is known.
func (collector) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (c collector) Collect(out chan<- prometheus.Metric) {
	s := c.snapshot()
	// The label arguments are the labels' names, followed by their values.
	emit := func(kind prometheus.ValueType, name, help string, value float64, label ...string) {
		names := label[:len(label)/2]
		values := label[len(label)/2:]
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("tidemark_"+name, help, names, c.labels), kind, value, values...)
	}
	gauge := func(name, help string, value float64, label ...string) {
		emit(prometheus.GaugeValue, name, help, value, label...)
	}
	age := func(t time.Time) float64 { return max(0, s.Time.Sub(t).Seconds()) }

	for _, state := range []State{Spare, Starting, Syncing, Live} {
		gauge("agent_state", "1 for the state that the agent is in.", oneIf(s.State == state), "state", string(state))
	}
	gauge("healthy", "1 when /healthz answers 200.", oneIf(s.fault() == ""))
	gauge("maintenance", "1 while the node is in maintenance.", oneIf(s.inMaintenance()))
	gauge("server_up", "1 when the server answered the last look.", oneIf(s.Server != nil))
	for task, name := range [Tasks]string{Ship: "ship", Backup: "backup", Expire: "expire", Lease: "lease"} {
		emit(prometheus.CounterValue, "failures_total", "Failures since the agent started.", float64(s.Failures[task]), "task", name)
	}
	// The remaining metrics come from the agent that holds the lease.
	if s.State == Spare {
		return
	}

	if s.Lease != nil {
		gauge("lease_age_seconds", "Time since the lease was last renewed.", age(s.Lease.Renewed))
	}
	if !s.Covered.IsZero() {
		gauge("coverage_age_seconds", "Age of the newest moment up to which all WAL is stored.", age(s.Covered))
	}
	if s.Server != nil && s.Stored != 0 {
		gauge("unshipped_bytes", "WAL that the server has and the repository lacks.", float64(wal.Range{Start: s.Stored, End: s.Server.Flushed}.Len()))
	}
	if s.Server != nil && s.Server.SlotKnown {
		retained := float64(wal.Range{Start: s.Server.SlotStart, End: s.Server.Flushed}.Len())
		gauge("slot_retained_bytes", "WAL that the agent's slot keeps on the server.", retained*oneIf(s.Server.SlotStart != 0))
	}
	gauge("window_seconds", "Length of the node's latest window; 0 if there is none.", s.Window.To.Sub(s.Window.From).Seconds())
	if !s.Window.From.IsZero() {
		gauge("window_start_timestamp_seconds", "The earliest moment of that window.", float64(s.Window.From.UnixMilli())/1000)
		gauge("window_end_timestamp_seconds", "The latest moment of that window.", float64(s.Window.To.UnixMilli())/1000)
	}
	if b := s.Backup; b != nil {
		gauge("backup_age_seconds", "Age of the last backup.", age(b.Finished))
		gauge("backup_size_bytes", "Size of the last backup's files.", float64(b.Size))
		gauge("backup_stored_bytes", "What the last backup added to the repository.", float64(b.Stored))
		gauge("backup_duration_seconds", "How long the last backup took.", b.Seconds)
	}
	if f := s.Findings; !f.Time.IsZero() {
		gauge("verify_age_seconds", "Age of the last verification.", age(f.Time))
		gauge("verify_success", "1 when it found no damage.", oneIf(!f.Failed))
	}
	if d := s.Drill; d != nil {
		gauge("drill_age_seconds", "Age of the formation's last drill.", age(d.Time))
		gauge("drill_success", "1 when it passed.", oneIf(d.OK))
		gauge("drill_duration_seconds", "How long it took.", d.Seconds)
	}
	seen := map[string]int{}
	for _, m := range s.Mirrors {
		// Two stores can have buckets of one name, and a repeated series fails the whole scrape.
		seen[m.Name]++
		if seen[m.Name] > 1 {
			m.Name = fmt.Sprintf("%s (%d)", m.Name, seen[m.Name])
		}
		gauge("mirror_up", "1 unless the last attempt on the mirror failed.", oneIf(m.Problem == ""), "mirror", m.Name)
		emit(prometheus.CounterValue, "mirror_failures_total", "Failed attempts on the mirror.", float64(m.Failures), "mirror", m.Name)
		if !m.Current.IsZero() {
			gauge("mirror_age_seconds", "Time since the mirror last had the newest WAL.", age(m.Current), "mirror", m.Name)
		}
	}
}
