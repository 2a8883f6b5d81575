package pg

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"sync"
)

// This file is for a user ID that has no name, as is usual in a container. A server runs without one, and
// initdb and single-user mode refuse to. The library nss_wrapper lends them a name. The official PostgreSQL
// images have it.

// wrapperPatterns match the places where packages put nss_wrapper.
var wrapperPatterns = []string{"/usr/lib/*/libnss_wrapper.so", "/usr/lib*/libnss_wrapper.so", "/lib/*/libnss_wrapper.so"}

// lentName returns the environment that gives this process's user a name. It is empty for a user who has one.
var lentName = sync.OnceValues(func() ([]string, error) {
	if hasName() {
		return nil, nil
	}
	for _, pattern := range wrapperPatterns {
		libraries, _ := filepath.Glob(pattern)
		if len(libraries) == 0 {
			continue
		}
		passwd, err := memoryFile(fmt.Sprintf("postgres:x:%d:%d::/:/bin/false\n", os.Geteuid(), os.Getegid()))
		if err != nil {
			return nil, err
		}
		return []string{"LD_PRELOAD=" + libraries[0], "NSS_WRAPPER_PASSWD=" + passwd, "NSS_WRAPPER_GROUP=" + os.DevNull}, nil
	}
	return nil, errors.New("it has none")
})

// hasName is false only if the C library is known to have no name for this process's user.
func hasName() bool {
	if _, err := user.LookupId(strconv.Itoa(os.Geteuid())); err == nil || os.Geteuid() == 0 {
		return true
	}
	// A static program reads only /etc/passwd, and the user may be in a directory service.
	var refusal *exec.ExitError
	return !errors.As(User{}.Command(context.Background(), "id", "-un").Run(), &refusal)
}

// CheckName returns an error if single-user mode would refuse this process's user for want of a name.
func CheckName() error {
	if _, err := lentName(); err != nil {
		return fmt.Errorf("PostgreSQL needs a name for user ID %d, and %w; add the user to /etc/passwd, or install nss_wrapper (on Debian: libnss-wrapper)", os.Geteuid(), err)
	}
	return nil
}
