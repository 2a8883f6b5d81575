//go:build !linux

package basebackup

import "os"

// startReading does nothing here.
func startReading(*os.File, int64, int64) {}
