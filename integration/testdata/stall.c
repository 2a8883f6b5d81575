// Preloaded into a server, this holds up one write as a slow disk would: the next
// that makes a file grow past its 40th page, once $STALL_DIR/armed exists. It
// removes that file, and goes on when someone opens the pipe $STALL_DIR/gate.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

static const off_t stall_at = 40 * 8192;

static void wait_at_gate(int fd, off_t offset) {
	struct stat file;
	char path[PATH_MAX];
	if (offset != stall_at || fstat(fd, &file) != 0 || file.st_size != offset)
		return;
	snprintf(path, sizeof path, "%s/armed", getenv("STALL_DIR"));
	if (unlink(path) != 0)
		return;
	snprintf(path, sizeof path, "%s/gate", getenv("STALL_DIR"));
	int gate;
	while ((gate = open(path, O_RDONLY)) < 0) // a signal interrupts the wait
		;
	close(gate);
}

#define WRAP(name, buffer_type, count_type)                                        \
	ssize_t name(int fd, buffer_type buffer, count_type count, off_t offset) {     \
		ssize_t (*next)(int, buffer_type, count_type, off_t) = dlsym(RTLD_NEXT, #name); \
		wait_at_gate(fd, offset);                                                  \
		return next(fd, buffer, count, offset);                                    \
	}

WRAP(pwrite, const void *, size_t)
WRAP(pwrite64, const void *, size_t)
WRAP(pwritev, const struct iovec *, int)
WRAP(pwritev64, const struct iovec *, int)
