package monitor

import (
	"testing"

	"github.com/prometheus/client_golang/prometheus"
)

func TestMirrorsOfOneNameDoNotFailTheScrape(t *testing.T) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{snapshot: func() Snapshot {
		return Snapshot{State: Live, Mirrors: []Mirror{{Name: "s3://backups/pg"}, {Name: "s3://backups/pg"}}}
	}})
	if _, err := registry.Gather(); err != nil {
		t.Fatal(err)
	}
}
