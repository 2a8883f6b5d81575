package pg

import "golang.org/x/sys/unix"

// setUserTimeout sets TCP_USER_TIMEOUT on a socket.
func setUserTimeout(fd, milliseconds int) {
	// The error is ignored, because the keepalives still apply.
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, milliseconds)
}

// peerUID returns the user ID of the process at the other end of a Unix socket.
func peerUID(fd int) (uint32, error) {
	peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, err
	}
	return peer.Uid, nil
}
