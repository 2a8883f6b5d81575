package integration

import (
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/doctor"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/contract"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/s3store"
)

func TestS3Conformance(t *testing.T) {
	server := harness.SharedS3(t)
	for _, variable := range harness.AWSEnv(server.URL) {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	storetest.Conformance(t, func(t *testing.T) store.Store {
		s, err := s3store.Open(t.Context(), s3store.Config{Bucket: server.NewBucket(t), Prefix: "some/prefix", Endpoint: server.URL})
		harness.Check(t, err)
		return s
	})
}

func TestDoctorTestsTheStore(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	spare := l.Mkdir("mirror")
	p := l.Must("doctor", "--store-test", "--mirror", spare, "--json")
	report := harness.Decode[struct {
		Findings []doctor.Finding
		Speeds   []doctor.Speed
	}](p)
	passed := slices.DeleteFunc(report.Findings, func(f doctor.Finding) bool { return f.Check != "contract" || f.Level != doctor.OK })
	if len(passed) != 2*len(contract.Checks) || len(report.Speeds) != 2 || report.Speeds[0].Write.Median <= 0 || l.Keys("") != nil {
		t.Errorf("left are %q, and %s", l.Keys(""), p)
	}
	l.With("AWS_SECRET_ACCESS_KEY=wrong").Fails(1, "found 1 failure", "doctor", "--store-test")
}
