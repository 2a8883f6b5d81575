//go:build !linux

package pg

import "errors"

// setUserTimeout does nothing where the system has no such option, as in libpq.
func setUserTimeout(int, int) {}

func peerUID(int) (uint32, error) { return 0, errors.ErrUnsupported }
