//go:build !linux

package pg

import "errors"

func memoryFile(string) (string, error) {
	return "", errors.New("nss_wrapper is used only on Linux")
}
