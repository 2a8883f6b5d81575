package integration

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

func TestForkAcrossHosts(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	host := harness.StartSSH(l)
	servers := bank(t, l, 0, 0)
	load := transfers(t, servers)
	agents := l.Protect(servers...)
	load.Stop()
	for _, agent := range agents {
		agent.Stop()
	}
	reader, proxy := l.Proxied()
	reader = reader.With("TIDEMARK_SSH_COMMAND=" + host.Command)
	near, far := l.Path("near"), l.Path("far")
	args := []string{"fork", "--to", "latest", "--dir", near, "--host", "node1=" + host.URL + far}
	gone := func() bool {
		_, errNear := os.Stat(near)
		_, errFar := os.Stat(far)
		return errNear != nil && errFar != nil
	}
	packsOf := func(node string, fault harness.Fault) {
		proxy.Set(func(r *http.Request) harness.Fault {
			if harness.Reads(r, "/"+node+"/") && harness.Reads(r, "/data/") && harness.Reads(r, "/000000") {
				return fault
			}
			return harness.Pass
		})
	}

	// A failure on either host cleans up both.
	for _, node := range []string{"node0", "node1"} {
		packsOf(node, harness.Deny)
		if p := reader.Fails(1, "node "+node, args...); !gone() {
			t.Fatalf("something is left: %s", p)
		}
	}
	// So does the other host by itself, when the command is killed.
	packsOf("node1", harness.Stall)
	p := reader.Start(args...)
	harness.Eventually(t, "the far download", func() bool { _, err := os.Stat(far + "/node1/base"); return err == nil })
	p.Kill()
	harness.Eventually(t, "the far host to clean up", func() bool { _, err := os.Stat(far); return err != nil })

	proxy.Set(nil)
	c := reader.Recover(append(args, "--set", "node1:shared_buffers=8MB")...)
	wantConserved(t, c)
	remote := c.Node("node1")
	remote.Want("SELECT current_setting('shared_buffers'), host(inet_server_addr())", "8MB|"+host.Address)
	c.Node("node0").Want("SHOW shared_buffers", "16MB")
	if remote.Dir != far+"/node1" || !strings.Contains(c.Process.Stderr(), "node1: replay") {
		t.Errorf("the far node is misplaced, or its progress is missing: %s", c.Process)
	}

	closed := fmt.Sprintf("node1=ssh://%s:%d/x", host.Address, harness.FreePorts(1))
	reader.Fails(1, "works without a prompt", "fork", "--to", "latest", "--dir", l.Path("copy"), "--host", closed)
	reader.Fails(1, "the formation's nodes are", "fork", "--to", "latest", "--dir", l.Path("copy"), "--host", "node7="+host.URL)
}
