package agent

import "testing"

func TestParseSchedule(t *testing.T) {
	for text, valid := range map[string]bool{
		"30 2 * * *": true, "@daily": true, "@every 6h": true, "CRON_TZ=UTC @every 6h": true, "never": true,
		"": false, "TZ=UTC": false, "0 0 30 2 *": false, "@every 0s": false, "@every -6h": false,
	} {
		if _, err := ParseSchedule(text); (err == nil) != valid {
			t.Errorf("%q: got %v", text, err)
		}
	}
}
