package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
)

// Ports are drawn from below those that the system hands out, one of which any
// outgoing connection could take while the server starts or is down.
const firstPort, portCount = 15432, 4000

// reservation keeps a port for a server.
type reservation struct {
	port     int
	listener net.Listener
	// token is the UDP port of the same number, which the server does not need. It
	// keeps other recoveries away while the server is starting.
	token net.PacketConn
}

// reserve takes a port, or any free one for zero.
func reserve(ctx context.Context, port int) (*reservation, error) {
	return reserveFrom(ctx, port, func() int { return firstPort + rand.IntN(portCount) })
}

// reserveFrom is reserve with the function that draws a port to try.
func reserveFrom(ctx context.Context, port int, draw func() int) (r *reservation, err error) {
	for range 100 {
		r = &reservation{port: cmp.Or(port, draw())}
		address := net.JoinHostPort(loopback, strconv.Itoa(r.port))
		r.token, err = new(net.ListenConfig).ListenPacket(ctx, "udp", address)
		if err != nil && port == 0 {
			continue
		}
		if r.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", address); err == nil {
			return r, nil
		}
		r.release()
		if port != 0 {
			break
		}
	}
	return nil, fmt.Errorf("port %d cannot be used (%w); choose another with --port", r.port, errors.Unwrap(err))
}

// handOver frees the TCP port for the server to listen on, and keeps the token.
func (r *reservation) handOver() {
	if r.listener != nil {
		_ = r.listener.Close()
	}
}

// release frees both the port and the token.
func (r *reservation) release() {
	r.handOver()
	if r.token != nil {
		_ = r.token.Close()
	}
}
