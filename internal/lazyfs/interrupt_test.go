package lazyfs

import "testing"

func TestOnlySomeSignalsEndAWait(t *testing.T) {
	t.Parallel()
	for status, want := range map[string]bool{
		"Name:\tpostgres\nSigPnd:\t0000000000000000\nShdPnd:\t0000000000002200\n": false, // SIGUSR1 and SIGALRM
		"Name:\tpostgres\nSigPnd:\t0000000000000000\nShdPnd:\t0000000000000202\n": true,  // SIGUSR1 and SIGINT
		"Name:\tpostgres\nSigPnd:\t0000000000000100\nShdPnd:\t0000000000000000\n": true,  // SIGKILL
		"": true,
	} {
		if got := toldToStop(status); got != want {
			t.Errorf("%q gives %t", status, got)
		}
	}
}
