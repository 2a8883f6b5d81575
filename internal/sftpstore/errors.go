package sftpstore

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/pkg/sftp"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// lost reports whether a request failed with its connection, so that nothing is known of its effect.
func lost(err error) bool { return errors.Is(err, sftp.ErrSSHFxConnectionLost) }

// missing reports whether the server itself said that there is no such file.
func missing(err error) bool { return errors.Is(err, fs.ErrNotExist) && !lost(err) }

// failed reports whether the server answered with a failure of no particular kind. The protocol has
// no other answer for a name that is taken, a full disk or a broken one.
func failed(err error) bool {
	var status *sftp.StatusError
	return errors.As(err, &status) && status.FxCode() == sftp.ErrSSHFxFailure
}

// unsupported reports whether a server or its file system lacks what was asked of it for a file of
// this user's own.
func unsupported(err error) bool {
	var status *sftp.StatusError
	return errors.Is(err, fs.ErrPermission) || errors.As(err, &status) && status.FxCode() == sftp.ErrSSHFxOpUnsupported
}

// about names what was being done when an error came, which the server's answers do not.
func about(action, file string, err error) error {
	var named *fs.PathError
	if err == nil || errors.As(err, &named) {
		return err
	}
	return &fs.PathError{Op: action, Path: file, Err: err}
}

// explain maps the outcome of a call to the Store's errors.
func explain(err error) error {
	switch {
	case lost(err):
		return store.Transient(err)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w: %w; log in as a user who may use the repository's directory on the server", store.ErrDenied, err)
	case failed(err):
		return fmt.Errorf("%w; SFTP gives no reason, so check the server's disk, and whether the user's quota is used up", err)
	}
	return err
}

// explainWrite asks the server about its disk if a write of size bytes has failed. It has to be
// called before the file is removed.
func (s session) explainWrite(err error, size int) error {
	const (
		readOnlyFlag = 1
		spare        = 1 << 20 // for the file system's own needs
	)
	if missing(err) {
		return store.Transient(fmt.Errorf("%w: another process removed it meanwhile", err))
	}
	if !failed(err) {
		return err
	}
	disk, errDisk := s.client.StatVFS(s.root)
	switch {
	case errDisk != nil:
		return err
	case disk.Flag&readOnlyFlag != 0:
		return fmt.Errorf("%w: the server has mounted %s read-only", store.ErrDenied, s.root)
	case disk.Bavail*disk.Frsize < uint64(size)+spare:
		return store.DiskFull(fmt.Errorf("%s has no room for %d bytes", s.name, size))
	case disk.Files > 0 && disk.Favail == 0:
		return store.DiskFull(fmt.Errorf("%s has no inodes left", s.name))
	}
	return err
}
