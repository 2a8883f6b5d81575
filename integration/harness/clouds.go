package harness

import (
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/storage/azblob/container"
)

// This file starts the emulators of Azure Blob Storage and Google Cloud Storage. Their endpoints
// are http://, with which neither store looks for an identity.

// Cloud is a running emulator.
type Cloud interface {
	// NewRepo makes a bucket or a container. It returns the URL of a prefix in that, and the
	// variables that the URL needs.
	NewRepo(tb testing.TB) (url string, env []string)
}

// CloudLab returns a lab whose repository is at such a URL.
func CloudLab(tb testing.TB, url string, env []string) *Lab {
	tb.Helper()
	l := New(tb, OnDisk)
	l.Repo = url
	l.Objects = ""
	return l.With(env...).With("TIDEMARK_REPO=" + url)
}

// startEmulator runs a program for the length of a test, and waits until it listens at a port.
func startEmulator(tb testing.TB, port int, env []string, name string, args ...string) (url string) {
	tb.Helper()
	program := filepath.Join(cache(), "emulators", "bin", name)
	if _, err := os.Stat(program); err != nil {
		SkipLoudly(tb, "the store whose program is %s; scripts/install-stores.sh installs it", name)
	}
	daemons{tb, tb.TempDir()}.start(env, program, args...)
	address := fmt.Sprint("127.0.0.1:", port)
	Eventually(tb, name, func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return "http://" + address
}

// The accounts that Azurite is given.
const (
	FirstAccount  = "first"
	SecondAccount = "second"
)

// AccountKey returns the key of one of Azurite's accounts.
func AccountKey(account string) string {
	return base64.StdEncoding.EncodeToString([]byte(SecretKey + account))
}

// Azurite is Microsoft's emulator.
type Azurite struct{ URL string }

// StartAzurite starts one that keeps its blobs in memory.
func StartAzurite(tb testing.TB) Azurite {
	tb.Helper()
	port := FreePorts(1)
	accounts := "AZURITE_ACCOUNTS=" + FirstAccount + ":" + AccountKey(FirstAccount) + ";" + SecondAccount + ":" + AccountKey(SecondAccount)
	return Azurite{startEmulator(tb, port, []string{accounts}, "azurite-blob", "--blobHost", "127.0.0.1", "--blobPort", fmt.Sprint(port),
		"--inMemoryPersistence", "--disableTelemetry", "--silent", "--skipApiVersionCheck")}
}

// ConnectionString returns that of an account.
func (a Azurite) ConnectionString(account string) string {
	return fmt.Sprintf("DefaultEndpointsProtocol=http;AccountName=%s;AccountKey=%s;BlobEndpoint=%s/%[1]s;", account, AccountKey(account), a.URL)
}

// MakeContainer returns a client with all rights to a new container.
func (a Azurite) MakeContainer(tb testing.TB, account, name string) *container.Client {
	tb.Helper()
	client, err := container.NewClientFromConnectionString(a.ConnectionString(account), name, nil)
	Check(tb, err)
	_, err = client.Create(tb.Context(), nil)
	Check(tb, err)
	return client
}

// NewRepo implements Cloud.
func (a Azurite) NewRepo(tb testing.TB) (url string, env []string) {
	tb.Helper()
	name := fmt.Sprint("container-", buckets.Add(1))
	a.MakeContainer(tb, FirstAccount, name)
	return "azure://" + name + "/some/pg", []string{"AZURE_STORAGE_CONNECTION_STRING=" + a.ConnectionString(FirstAccount)}
}

// FakeGCS is fake-gcs-server.
type FakeGCS struct {
	URL string
	// Versioned makes its new buckets keep versions.
	Versioned bool
}

// StartFakeGCS starts one that keeps its objects in memory, where alone it can keep versions.
func StartFakeGCS(tb testing.TB) FakeGCS {
	tb.Helper()
	port := FreePorts(1)
	return FakeGCS{URL: startEmulator(tb, port, nil, "fake-gcs-server", "-scheme", "http", "-host", "127.0.0.1", "-port", fmt.Sprint(port), "-backend", "memory", "-log-level", "error")}
}

// NewRepo implements Cloud.
func (g FakeGCS) NewRepo(tb testing.TB) (url string, env []string) {
	tb.Helper()
	name := fmt.Sprint("bucket-", buckets.Add(1))
	settings := fmt.Sprintf(`{"name": %q, "versioning": {"enabled": %t}}`, name, g.Versioned)
	resp, err := http.Post(g.URL+"/storage/v1/b", "application/json", strings.NewReader(settings))
	Check(tb, err)
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		tb.Fatalf("making a bucket gives %s", resp.Status)
	}
	return "gs://" + name + "/some/pg", []string{"STORAGE_EMULATOR_HOST=" + strings.TrimPrefix(g.URL, "http://")}
}
