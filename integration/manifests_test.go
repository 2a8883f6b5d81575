package integration

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

const examples = distCheckout + "/docs/examples/"

// containerTool returns the path of a program that scripts/install-containers.sh installs.
func containerTool(t *testing.T, name string) string {
	t.Helper()
	path := filepath.Join(harness.Cache(), "containers", "bin", name)
	if _, err := os.Stat(path); err != nil {
		harness.SkipLoudly(t, "%s, because %s is not installed; scripts/install-containers.sh installs it", t.Name(), name)
	}
	return path
}

// manifest is one document of an example.
type manifest struct {
	Kind     string
	Metadata struct{ Name string }
	Spec     struct {
		Template json.RawMessage
		Claims   []struct{ Metadata struct{ Name string } } `json:"volumeClaimTemplates"`
	}
	// text is the document as it is in the file.
	text string
}

func readManifests(t *testing.T, name string) []manifest {
	t.Helper()
	file, err := os.ReadFile(examples + name)
	harness.Check(t, err)
	var all []manifest
	for text := range strings.SplitSeq(string(file), "\n---\n") {
		var document any
		harness.Check(t, yaml.Unmarshal([]byte(text), &document))
		m := manifest{text: text}
		data, err := json.Marshal(document)
		harness.Check(t, errors.Join(err, json.Unmarshal(data, &m)))
		all = append(all, m)
	}
	return all
}

// pod returns the pod that a workload's controller would make.
func (m manifest) pod(t *testing.T) string {
	var pod struct {
		APIVersion string         `json:"apiVersion"`
		Kind       string         `json:"kind"`
		Metadata   map[string]any `json:"metadata"`
		Spec       map[string]any `json:"spec"`
	}
	harness.Check(t, json.Unmarshal(m.Spec.Template, &pod))
	pod.APIVersion = "v1"
	pod.Kind = "Pod"
	pod.Metadata["name"] = m.Metadata.Name + "-0"
	for _, claim := range m.Spec.Claims {
		volume := map[string]any{"name": claim.Metadata.Name, "persistentVolumeClaim": map[string]any{"claimName": claim.Metadata.Name}}
		pod.Spec["volumes"] = append(pod.Spec["volumes"].([]any), volume)
	}
	data, err := json.Marshal(pod)
	harness.Check(t, err)
	return string(data)
}

// apiServer is Kubernetes' API server with its etcd, on loopback. It has no controllers and no nodes.
type apiServer struct {
	t      *testing.T
	url    string
	client *http.Client
}

const apiToken = "of-the-test-administrator"

func startAPIServer(t *testing.T) *apiServer {
	etcd := containerTool(t, "etcd")
	server := containerTool(t, "kube-apiserver")
	distNeeds(t, "openssl")
	l := harness.New(t, harness.OnDisk)
	port := harness.FreePorts(3)
	clients := fmt.Sprint("http://127.0.0.1:", port+1)
	peers := fmt.Sprint("http://127.0.0.1:", port+2)
	distLaunch(l, etcd, "--data-dir", l.Path("etcd"), "--listen-client-urls", clients, "--advertise-client-urls", clients,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers, "--initial-cluster", "default="+peers)
	distRun(t, l.Dir, "openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", "key", "-out", "certificate")
	harness.Check(t, os.WriteFile(l.Dir+"/tokens", []byte(apiToken+",admin,1,system:masters\n"), 0o600))
	process := distLaunch(l, server, "--etcd-servers", clients, "--bind-address=127.0.0.1", "--advertise-address=127.0.0.1", fmt.Sprint("--secure-port=", port),
		"--endpoint-reconciler-type=none", "--service-cluster-ip-range=10.0.0.0/24", "--tls-cert-file=certificate", "--tls-private-key-file=key",
		"--token-auth-file=tokens", "--authorization-mode=RBAC", "--service-account-issuer=test", "--service-account-key-file=key", "--service-account-signing-key-file=key",
		// Without this, a privileged pod would be refused before Pod Security saw it.
		"--allow-privileged")

	certificate, err := os.ReadFile(l.Dir + "/certificate")
	harness.Check(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(certificate)
	a := &apiServer{t: t, url: fmt.Sprint("https://127.0.0.1:", port), client: &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}}}
	harness.Eventually(t, "the API server", func() bool {
		if process.Ended() {
			t.Fatalf("%s", process)
		}
		status, _, _ := a.send(http.MethodGet, "/readyz", "")
		return status == http.StatusOK
	})
	return a
}

// send returns the status of a request, which is zero if it failed, with the answer and its warnings.
func (a *apiServer) send(method, path, body string) (status int, answer string, warnings []string) {
	request, err := http.NewRequest(method, a.url+path, strings.NewReader(body))
	harness.Check(a.t, err)
	request.Header.Set("Authorization", "Bearer "+apiToken)
	request.Header.Set("Content-Type", "application/yaml")
	response, err := a.client.Do(request)
	if err != nil {
		return 0, err.Error(), nil
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	harness.Check(a.t, err)
	return response.StatusCode, string(text), response.Header.Values("Warning")
}

// create submits an object, with unknown and repeated fields as errors. The answer must have a status and some
// words, and no warning.
func (a *apiServer) create(kind, body string, status int, says string) {
	a.t.Helper()
	path := map[string]string{
		"Namespace": "/api/v1/namespaces", "ServiceAccount": "/api/v1/namespaces/shop/serviceaccounts",
		"Pod": "/api/v1/namespaces/shop/pods", "Service": "/api/v1/namespaces/shop/services",
		"StatefulSet": "/apis/apps/v1/namespaces/shop/statefulsets", "Job": "/apis/batch/v1/namespaces/shop/jobs",
	}[kind]
	got, answer, warnings := a.send(http.MethodPost, path+"?fieldValidation=Strict", body)
	if got != status || !strings.Contains(answer, says) || len(warnings) > 0 {
		a.t.Errorf("%s: want status %d and %q, got %d with the warnings %q: %s", kind, status, says, got, warnings, answer)
	}
}

func TestManifestsAreAdmittedAsRestricted(t *testing.T) {
	t.Parallel()
	a := startAPIServer(t)
	const level = "pod-security.kubernetes.io/enforce: restricted, pod-security.kubernetes.io/warn: restricted"
	a.create("Namespace", "{metadata: {name: shop, labels: {"+level+"}}}", http.StatusCreated, "restricted")
	a.create("ServiceAccount", "{metadata: {name: default}}", http.StatusCreated, "default")
	pods := 0
	for _, m := range slices.Concat(readManifests(t, "statefulset.yaml"), readManifests(t, "fork-job.yaml")) {
		a.create(m.Kind, m.text, http.StatusCreated, m.Metadata.Name)
		if m.Spec.Template == nil {
			continue
		}
		// Pod Security only warns of a workload, and refuses its pods.
		pod := m.pod(t)
		a.create("Pod", strings.Replace(pod, `"allowPrivilegeEscalation":false`, `"privileged":true`, 1), http.StatusForbidden, `violates PodSecurity \"restricted:latest\": privileged`)
		a.create("Pod", strings.Replace(pod, "readOnlyRootFilesystem", "readOnlyRoot", 1), http.StatusBadRequest, "unknown field")
		a.create("Pod", pod, http.StatusCreated, m.Metadata.Name)
		pods++
	}
	if pods != 2 {
		t.Errorf("%d pods were tried, want the server's and the fork's", pods)
	}
}

// composeService is a service as Compose has understood it.
type composeService struct {
	Image, User         string
	Entrypoint, Command []string
	Environment         map[string]string
	Volumes             []struct{ Source, Target string }
	Tmpfs               []string
	ReadOnly            bool                                  `json:"read_only"`
	DependsOn           map[string]struct{ Condition string } `json:"depends_on"`
}

// readCompose has Compose check the example, with the lines of tidemark.env and the shell's variables.
func readCompose(t *testing.T, lines []string, variables ...string) map[string]composeService {
	t.Helper()
	dir := t.TempDir()
	distRun(t, "", "cp", examples+"compose.yaml", dir)
	harness.Check(t, os.WriteFile(dir+"/tidemark.env", []byte(strings.Join(lines, "\n")), 0o600))
	var complaints bytes.Buffer
	cmd := exec.Command(containerTool(t, "docker-compose"), "--profile", "fork", "config", "--format", "json")
	cmd.Dir = dir
	// It needs no engine for this, and must not find one.
	cmd.Env = append([]string{"HOME=" + dir, "DOCKER_HOST=unix://" + dir + "/none", "OTEL_SDK_DISABLED=true"}, variables...)
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil || complaints.Len() > 0 {
		t.Fatalf("docker-compose config: %v: %s", err, &complaints)
	}
	var project struct{ Services map[string]composeService }
	harness.Check(t, json.Unmarshal(out, &project))
	return project.Services
}

func TestComposeFileOrdersItsServices(t *testing.T) {
	t.Parallel()
	services := readCompose(t, []string{"TIDEMARK_REPO=s3://backups/shop"})
	server := services["postgres"]
	if server.DependsOn["restore"].Condition != "service_completed_successfully" || server.DependsOn["agent"].Condition != "service_started" {
		t.Errorf("the server must wait for the restore, and stop before the agent: %+v", server.DependsOn)
	}
	if restore := services["restore"]; !slices.Contains(restore.Command, server.Environment["PGDATA"]) || restore.Environment["TIDEMARK_NEW_UNTIL"] != "" {
		t.Errorf("the restore must fill the server's directory, and allow no new database by default: %+v", restore)
	}
}
