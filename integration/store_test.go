package integration

import (
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/store"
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
