package failover

import (
	"context"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

const readdressLimit = 10 * time.Minute

// address returns where other hosts reach the standby: as the option says, at the
// old primary's address if that is this host's own, or else by this host's name.
func (w *watcher) address(old pg.Host) (host string, port int, err error) {
	host = w.Address
	port = w.standby.port
	if name, number, err := net.SplitHostPort(w.Address); err == nil {
		host = name
		port, _ = strconv.Atoi(number)
	}
	switch {
	case host != "":
	case old.Socket():
		host = "localhost"
	case old.Name == "localhost", net.ParseIP(old.Name).IsLoopback():
		host = old.Name
	default:
		host, err = os.Hostname()
	}
	return host, port, err
}

// readdress has every Citus cluster that the node is part of use the new primary.
func (c *claim) readdress(ctx context.Context) (string, error) {
	// A commit can wait for ever for a synchronous standby, and so can a dead worker.
	ctx, cancel := context.WithTimeout(ctx, readdressLimit)
	defer cancel()
	state := c.state()
	databases, err := citus.Move(ctx, c.standby.host, c.Coordinator, citus.Address{Host: state.Host, Port: state.Port})
	if err != nil {
		return "", fmt.Errorf("update Citus's metadata: %w", err)
	} else if len(databases) == 0 {
		return "", nil
	}
	return fmt.Sprintf("Citus reaches the node at %s:%d, in %s", state.Host, state.Port, strings.Join(databases, ", ")), nil
}
