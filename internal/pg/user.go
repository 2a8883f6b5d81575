package pg

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// User is the system user who owns and runs local servers.
type User struct {
	Name string
	Home string

	// switchTo is the user to run programs as and to give files to. It is set only when this process is root,
	// because PostgreSQL refuses to run as root.
	switchTo *syscall.Credential
}

// FindUser returns the named user when this process is root, and otherwise the
// user it runs as.
func FindUser(name string) (User, error) {
	if os.Geteuid() != 0 {
		if me, err := user.Current(); err == nil {
			return User{Name: me.Username, Home: me.HomeDir}, nil
		}
		return User{Name: strconv.Itoa(os.Geteuid())}, nil
	}
	u, err := user.Lookup(name)
	if err != nil {
		return User{}, fmt.Errorf("PostgreSQL does not run as root, and there is no user %q to run it as; name one with --os-user", name)
	}
	groups, _ := u.GroupIds()
	var ids []uint32
	for _, text := range append([]string{u.Uid, u.Gid}, groups...) {
		id, err := strconv.ParseUint(text, 10, 32)
		if err != nil {
			return User{}, fmt.Errorf("user %q: %w", name, err)
		}
		ids = append(ids, uint32(id))
	}
	if ids[0] == 0 {
		return User{}, errors.New("PostgreSQL does not run as root; name another user with --os-user")
	}
	return User{Name: u.Username, Home: u.HomeDir, switchTo: &syscall.Credential{Uid: ids[0], Gid: ids[1], Groups: ids[2:]}}, nil
}

// Own gives a path, and not what it may link to, to the user.
func (u User) Own(path string) error {
	if u.switchTo == nil {
		return nil
	}
	return os.Lchown(path, int(u.switchTo.Uid), int(u.switchTo.Gid))
}

// OwnFile gives an open file to the user.
func (u User) OwnFile(f *os.File) error {
	if u.switchTo == nil {
		return nil
	}
	return f.Chown(int(u.switchTo.Uid), int(u.switchTo.Gid))
}

// Owns reports whether a file is the user's.
func (u User) Owns(info fs.FileInfo) bool {
	uid := uint32(os.Geteuid())
	if u.switchTo != nil {
		uid = u.switchTo.Uid
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && stat.Uid == uid
}

// Mkdir makes a directory that is the user's alone, unless it exists.
func (u User) Mkdir(path string) error {
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return u.Own(path)
}

// Create opens a file of the user's for writing. It does not follow a link.
func (u User) Create(path string, flags int) (*os.File, error) {
	f, err := os.OpenFile(path, flags|os.O_WRONLY|os.O_CREATE|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	if err := u.OwnFile(f); err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

// WriteFile replaces a file of the user's, durably and all at once.
func (u User) WriteFile(path string, data []byte) error {
	f, err := u.Create(path+".new", os.O_TRUNC)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// WriteScratch writes a file of the user's that need not survive a crash.
func (u User) WriteScratch(path, text string) error {
	f, err := u.Create(path, os.O_TRUNC)
	if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	return errors.Join(err, f.Close())
}

// SyncDir makes a directory's entries durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// OwnIn gives a path within a root to the user.
func (u User) OwnIn(root *os.Root, name string) error {
	if u.switchTo == nil {
		return nil
	}
	return root.Lchown(name, int(u.switchTo.Uid), int(u.switchTo.Gid))
}
