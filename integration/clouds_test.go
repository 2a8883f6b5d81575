package integration

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/storage/azblob/sas"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

// onClouds runs a test on the emulator of each cloud.
func onClouds(t *testing.T, test func(t *testing.T, cloud harness.Cloud)) {
	t.Helper()
	t.Run("Azurite", func(t *testing.T) { test(t, harness.StartAzurite(t)) })
	t.Run("fake-gcs-server", func(t *testing.T) { test(t, harness.StartFakeGCS(t)) })
}

func versionedGCS(t *testing.T) harness.FakeGCS {
	t.Helper()
	server := harness.StartFakeGCS(t)
	server.Versioned = true
	return server
}

func openCloud(t *testing.T, url string, env []string) store.Store {
	t.Helper()
	for _, variable := range env {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	location, err := store.Locate(url, store.Defaults{})
	harness.Check(t, err)
	log := slog.New(slog.DiscardHandler)
	s, err := location.Open(t.Context(), log)
	harness.Check(t, err)
	return &store.Retry{Store: s, Timeout: time.Minute, Patience: 10 * time.Second, Log: log}
}

func openNewCloud(t *testing.T, cloud harness.Cloud) store.Store {
	t.Helper()
	url, env := cloud.NewRepo(t)
	return openCloud(t, url, env)
}

func newCloudLab(t *testing.T, cloud harness.Cloud) *harness.Lab {
	t.Helper()
	url, env := cloud.NewRepo(t)
	return harness.CloudLab(t, url, env)
}

func TestStoreContractOnEveryCloud(t *testing.T) {
	onClouds(t, func(t *testing.T, cloud harness.Cloud) {
		storetest.Conformance(t, func(t *testing.T) store.Store { return openNewCloud(t, cloud) })
		t.Run("the probe", func(t *testing.T) {
			if ignores, err := repo.IgnoresConditions(t.Context(), openNewCloud(t, cloud), "probe"); ignores || err != nil {
				t.Errorf("it gives %t, %v", ignores, err)
			}
		})
		t.Run("an odd prefix", func(t *testing.T) {
			url, env := cloud.NewRepo(t)
			s := openCloud(t, url+"/a b+c%2F#&é<", env)
			_, err := s.Put(t.Context(), "dir/key", []byte("text"), store.Condition{})
			harness.Check(t, err)
			data, _, errGet := s.Get(t.Context(), "dir/key", 10)
			own, errOwn := s.List(t.Context(), "")
			above, errAbove := openCloud(t, url, env).List(t.Context(), "")
			harness.Check(t, errors.Join(errGet, errOwn, errAbove))
			if string(data) != "text" || len(own) != 1 || len(above) != 1 || above[0].Key != "a b+c%2F#&é</dir/key" {
				t.Errorf("read %q, and listed %v and %v", data, own, above)
			}
		})
		t.Run("a missing bucket", func(t *testing.T) {
			url, env := cloud.NewRepo(t)
			s := openCloud(t, strings.Replace(url, "://", "://no-", 1), env)
			_, _, errGet := s.Get(t.Context(), "key", 10)
			_, errPut := s.Put(t.Context(), "key", nil, store.Condition{Match: "1"})
			_, errList := s.List(t.Context(), "")
			for _, err := range []error{errGet, errPut, errList, s.Delete(t.Context(), []string{"key"})} {
				if err == nil || errors.Is(err, store.ErrNotFound) || !strings.Contains(err.Error(), "does not exist") {
					t.Errorf("got %v", err)
				}
			}
		})
	})
	t.Run("fake-gcs-server with versions", func(t *testing.T) {
		server := versionedGCS(t)
		storetest.Conformance(t, func(t *testing.T) store.Store { return openNewCloud(t, server) })
		storetest.Versions(t, openNewCloud(t, server))
	})
}

func TestMainJobOnEveryCloud(t *testing.T) {
	t.Parallel()
	job := func(t *testing.T, cloud harness.Cloud) { mainJob(newCloudLab(t, cloud), true) }
	onClouds(t, job)
	t.Run("fake-gcs-server with versions", func(t *testing.T) {
		harness.Long(t)
		job(t, versionedGCS(t))
	})
}

// The mirror is then the only copy, and an instant fork reads from it.
func TestEveryCloudAsAMirror(t *testing.T) {
	t.Parallel()
	onClouds(t, func(t *testing.T, cloud harness.Cloud) {
		url, env := cloud.NewRepo(t)
		l := harness.New(t, harness.OnDisk).With(env...).With("TIDEMARK_MIRROR=" + url)
		s := proofServer(l)
		s.SQL(createFilled("big", "", 20000))
		agent := l.Protect(s)[0]
		entered := s.Enter(100)
		awaitMirrored(l, entered)
		agent.Stop()
		l.Must("verify", "--deep")

		alone := harness.CloudLab(t, url, env)
		needFUSE(alone)
		fork := alone.At(entered, "--instant", "--no-fill").Main()
		fork.WantLedger(s.Ledger())
		fork.Want(digestOf("big"), s.SQL(digestOf("big")))
	})
}

func TestADeletedGoogleRepositoryIsReadAsItWas(t *testing.T) {
	harness.Long(t)
	url, env := versionedGCS(t).NewRepo(t)
	l := harness.CloudLab(t, url, env)
	s := proofServer(l)
	agent := l.Protect(s)[0]
	l.AwaitCovered(s.Enter(100))
	agent.Stop()
	asOf := lastMoment(l)

	bucket := openCloud(t, url, env)
	objects, err := bucket.List(t.Context(), "")
	harness.Check(t, err)
	for _, o := range objects {
		_, err := bucket.Put(t.Context(), o.Key, []byte("pay up"), store.Condition{})
		harness.Check(t, errors.Join(err, bucket.Delete(t.Context(), []string{o.Key})))
	}
	l.Fails(1, "no repository", "status")
	l.Recover("restore", "--as-of", asOf).Main().WantLedger(s.Ledger())
	l.Must("verify", "--deep", "--as-of", asOf)
}

func TestAzureAccountsAndTheirCredentials(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	server := harness.StartAzurite(t)
	server.MakeContainer(t, harness.FirstAccount, "backups")
	spare := server.MakeContainer(t, harness.SecondAccount, "backups")
	signed := func(rights sas.ContainerPermissions) string {
		url, err := spare.GetSASURL(rights, time.Now().Add(time.Hour), nil)
		harness.Check(t, err)
		_, token, _ := strings.Cut(url, "?")
		return "AZURE_STORAGE_SAS_TOKEN=" + token
	}
	second := []string{"AZURE_STORAGE_ACCOUNT=" + harness.SecondAccount, "AZURE_STORAGE_SERVICE_ENDPOINT=" + server.URL + "/" + harness.SecondAccount}

	// The two copies differ only by their accounts, and the mirror has only a SAS token.
	l := harness.CloudLab(t, "azure://backups/pg", second).With("TIDEMARK_MIRROR=azure://backups/pg?account="+harness.SecondAccount,
		"AZURE_STORAGE_CONNECTION_STRING="+server.ConnectionString(harness.FirstAccount), signed(sas.ContainerPermissions{Read: true, List: true, Write: true, Delete: true}))
	s := proofServer(l)
	agent := l.Protect(s)[0]
	awaitMirrored(l, s.Enter(100))
	agent.Stop()
	l.Fails(2, "does not record when a blob was deleted", "status", "--as-of", "1 minute ago")

	reader := harness.CloudLab(t, "azure://backups/pg", second).With(signed(sas.ContainerPermissions{Read: true, List: true}))
	reader.Recover("restore").Main().WantLedger(s.Ledger())
	reader.Fails(1, "SAS token's permissions", "backup", "--source", s.DSN)

	wrongKey := harness.AccountKey(harness.FirstAccount)
	if p := reader.With("AZURE_STORAGE_KEY="+wrongKey).Fails(1, "the account key", "status"); strings.Contains(p.Stderr(), wrongKey) {
		t.Errorf("the key is shown: %s", p)
	}
}
