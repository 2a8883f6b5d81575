package lease

import (
	"errors"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// Self identifies this process.
func Self() repo.Process {
	host, _ := os.Hostname()
	p := repo.Process{Host: host, PID: os.Getpid()}
	// Containers share host names and process numbers, so a number means
	// something only within one boot and one namespace.
	boot, errBoot := os.ReadFile("/proc/sys/kernel/random/boot_id")
	namespace, errNamespace := os.Readlink("/proc/self/ns/pid")
	if errBoot == nil && errNamespace == nil {
		p.Space = strings.TrimSpace(string(boot)) + " " + namespace
	}
	return p
}

// Dead reports whether a process is known to have ended. That can be known
// only of a process on this host.
func Dead(p repo.Process) bool {
	if self := Self(); p.Space == "" || p.Space != self.Space || p.Host != self.Host || p.PID <= 0 {
		return false
	}
	if errors.Is(syscall.Kill(p.PID, 0), syscall.ESRCH) {
		return true
	}
	stat, err := os.ReadFile("/proc/" + strconv.Itoa(p.PID) + "/stat")
	if err != nil {
		return false
	}
	// A zombie still takes signals. Its state, Z, follows the command's name in parentheses.
	afterName := string(stat[strings.LastIndexByte(string(stat), ')')+1:])
	return strings.HasPrefix(afterName, " Z")
}
