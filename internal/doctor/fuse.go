package doctor

import "github.com/tidemark-backup/tidemark/internal/lazyfs"

// checkFUSE tries what an instant fork needs of this host. Nothing else does, so a lack is no risk.
func (e *checker) checkFUSE() {
	const check = "instant forks"
	if err := lazyfs.Check(); err != nil {
		e.ok(check, "only --instant does not work here, since it needs FUSE: %v", err)
		return
	}
	e.ok(check, "this user can mount them here")
}
