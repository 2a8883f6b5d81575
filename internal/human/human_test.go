package human

import (
	"strings"
	"testing"
	"time"
)

func berlinNow(t testing.TB) time.Time {
	zone, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	return time.Date(2026, 3, 2, 0, 30, 0, 0, zone)
}

var goodTimes = map[string]string{
	"2026-03-01T13:05:09Z":                 "2026-03-01T13:05:09Z",
	"2026-03-01t13:05:09.999999999z":       "2026-03-01T13:05:09.999999Z",
	"2026-03-01T14:05:09-05:30":            "2026-03-01T19:35:09Z",
	"2026-03-01 14:05:09.123456+01":        "2026-03-01T13:05:09.123456Z",
	"2026-03-01 14:05:09.12 UTC":           "2026-03-01T14:05:09.12Z",
	"2026-03-01 14:05:09 +0530":            "2026-03-01T08:35:09Z",
	"2026-03-01 14:05:09 +0100 CET":        "2026-03-01T13:05:09Z",
	"2026-03-01 14:05 America/New_York":    "2026-03-01T19:05:00Z",
	"2026-03-01 14:05":                     "2026-03-01T13:05:00Z",
	"2026-07-01 14:05":                     "2026-07-01T12:05:00Z",
	"  '2026-03-01 \u00a0 14:05:09 UTC'\n": "2026-03-01T14:05:09Z",
	"20260301T130509Z":                     "2026-03-01T13:05:09Z",
	"00:10":                                "2026-03-01T23:10:00Z",
	"23:10 UTC":                            "2026-03-01T23:10:00Z",
	"15 minutes ago":                       "2026-03-01T23:15:00Z",
	"2026-10-25 02:30 CEST":                "2026-10-25T00:30:00Z",
	"2026-10-25 02:30+01":                  "2026-10-25T01:30:00Z",
	"2026-10-25 03:00":                     "2026-10-25T02:00:00Z",
	"2026-03-29 03:00":                     "2026-03-29T01:00:00Z",
	"2026-03-01":                           "2026-02-28T23:00:00Z",
	"2026-03-01 UTC":                       "2026-03-01T00:00:00Z",

	// date, in several locales, and git
	"Sun Mar  1 13:05:09 UTC 2026":    "2026-03-01T13:05:09Z",
	"Sun Mar  1 02:05:09 PM CET 2026": "2026-03-01T13:05:09Z",
	"Sun  1 Mar 16:05:09 +03 2026":    "2026-03-01T13:05:09Z",
	"Sun 01 Mar 2026 12:05:09 AM UTC": "2026-03-01T00:05:09Z",
	"Sun Mar 1 14:05:09 2026 +0100":   "2026-03-01T13:05:09Z",
	"@1772370309":                     "2026-03-01T13:05:09Z",
	// syslog and web servers
	"Mar  1 14:05:09":                   "2026-03-01T13:05:09Z",
	"Dec 31 23:59:59.5":                 "2025-12-31T22:59:59.5Z",
	"[01/Mar/2026:08:05:09 -0500]":      "2026-03-01T13:05:09Z",
	"[Sun Mar 01 14:05:09.123456 2026]": "2026-03-01T13:05:09.123456Z",
	"2026/03/01 14:05:09":               "2026-03-01T13:05:09Z",
	"01-Mar-2026 14:05:09.120":          "2026-03-01T13:05:09.12Z",
	// mail and browsers
	"Sun, 1 Mar 2026 05:05:09 -0800 (PST)":                               "2026-03-01T13:05:09Z",
	"Sun, 01 Mar 2026 13:05:09 GMT":                                      "2026-03-01T13:05:09Z",
	"Sunday, March 1, 2026 at 2:05\u202fPM":                              "2026-03-01T13:05:00Z",
	"Sun Mar 01 2026 14:05:09 GMT+0100 (Central European Standard Time)": "2026-03-01T13:05:09Z",
	// Grafana, Kibana and chat
	"now-5m":                     "2026-03-01T23:25:00Z",
	"1772370309123":              "2026-03-01T13:05:09.123Z",
	"Mar 1, 2026 @ 14:05:09.123": "2026-03-01T13:05:09.123Z",
	"p1772370309123456":          "2026-03-01T13:05:09.123456Z",
	"an hour ago":                "2026-03-01T22:30:00Z",
	"half an hour ago":           "2026-03-01T23:00:00Z",
	"Yesterday at 2:05 PM":       "2026-03-01T13:05:00Z",
	"2pm yesterday":              "2026-03-01T13:00:00Z",
	"today 00:10:01":             "2026-03-01T23:10:01Z",
	"Mar 1st at 12:05:09 p.m.":   "2026-03-01T11:05:09Z",
	"2026-03-01 02:05 PM":        "2026-03-01T13:05:00Z",
	"01.03.2026 14:05:09":        "2026-03-01T13:05:09Z",
	"27/02/2026 14:05":           "2026-02-27T13:05:00Z",
	"2/27/2026, 2:05:09 PM":      "2026-02-27T13:05:09Z",
}

func TestParseTime(t *testing.T) {
	for text, want := range goodTimes {
		if got, err := ParseTime(text, berlinNow(t)); err != nil || got.Format(time.RFC3339Nano) != want {
			t.Errorf("%q: got %s, %v; want %s", text, got, err, want)
		}
	}
}

func TestParseTimeRefuses(t *testing.T) {
	for text, want := range map[string]string{
		"2026-10-25 02:30":                  "repeated that hour; add the offset, +02:00 or +01:00",
		"2026-03-29 02:30":                  "skipped",
		"2026-11-01 01:30 America/New_York": "repeated",
		"03/04/2026":                        "ambiguous",
		"03.04.2026 14:05":                  "ambiguous",
		"2026-02-30 10:00":                  "exists",
		"2026-03-01 25:00":                  "exists",
		"2026-03-01 14:05 IST":              "several meanings",
		"01/03/2026 14:05":                  "ambiguous",
		"27.02.26 14:05":                    "ambiguous",
		"Mon Mar  1 13:05:09 UTC 2026":      "is a Sunday",
		"yesterday 9:00-10:00":              "not a time",
		"Monday 14:05":                      "not a time",
		"yesterday":                         "not a time",
		"2026-03-01 14:05 PM":               "exists",
		"2026-03-01 14:05 2025":             "not a time",
		"Sun Mar  1 13:05:09 CST 2026":      "several meanings",
		"now-1M":                            "months or minutes",
		"now-1d/d":                          "not a length",
		"17723703091":                       "not a time",
		"2026-03-01 14:05 UTC+2":            "unclear",
		"2026-03-01 14:05 +01:00:99":        "unclear",
		"2026-03-01-14:05":                  "not a time",
		"2026-03-01-14":                     "not a time",
		"2026-03-114:05":                    "not a time",
		"2026-03-01 14:05 Mars/Olympus":     "no time zone",
		"15 ago":                            "unit",
		"now":                               "fork --to now",
		"":                                  "not a time",
	} {
		if got, err := ParseTime(text, berlinNow(t)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %s, %v; want an error with %q", text, got, err, want)
		}
	}
}

// Servers in these places write the abbreviation in their logs, and it does not
// mean there what it means elsewhere.
func TestParseTimePrefersTheLocalMeaningOfAnAbbreviation(t *testing.T) {
	for name, c := range map[string][2]string{
		"Asia/Kolkata": {"IST", "08:30"}, "Europe/Dublin": {"IST", "13:00"}, "Asia/Manila": {"PST", "06:00"}, "America/Los_Angeles": {"PST", "22:00"},
	} {
		now, err := LocalNow(name)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := ParseTime("2026-07-01 14:00 "+c[0], now); err != nil || got.Format("15:04") != c[1] {
			t.Errorf("%s in %s: got %s, %v; want %s UTC", c[0], name, got, err, c[1])
		}
	}
	if _, err := LocalNow("Europe/Berlim"); err == nil {
		t.Error("a misspelt zone was accepted")
	}
}

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "90s": 90 * time.Second, "1h30m": 90 * time.Minute, " 10 Days ": 10 * day, "1.5d": 36 * time.Hour,
		"1 week and 2 days": 9 * day, "250ms": 250 * time.Millisecond, "4.1s": 4100 * time.Millisecond,
		"1H30M": 90 * time.Minute, "1M30S": 90 * time.Second, "5MIN": 5 * time.Minute, "5MS": 5 * time.Millisecond,
	} {
		if got, err := ParseDuration(text); err != nil || got != want {
			t.Errorf("%q: got %s, %v; want %s", text, got, err, want)
		}
	}
	for _, text := range []string{"", "10", "-1d", "1h30", "1 month", "1M", "6 M", "1y6M", "1M15d", "d", "999999999999d"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("%q was read as %s", text, got)
		}
	}
}

func TestLengthReadsBack(t *testing.T) {
	for d, want := range map[time.Duration]string{30 * day: "30 days", day: "1 day", 36 * time.Hour: "36 hours", 90 * time.Second: "90 seconds", 1500 * time.Millisecond: "1.5s"} {
		if back, err := ParseDuration(Length(d)); Length(d) != want || err != nil || back != d {
			t.Errorf("%s is written %q, and read as %s, %v", d, Length(d), back, err)
		}
	}
}

func TestParseSize(t *testing.T) {
	for text, want := range map[string]int64{"0": 0, "512": 512, "512kB": 512 << 10, "16 MiB": 16 << 20, "1.5G": 3 << 29, "2MB/s": 2 << 20} {
		if got, err := ParseSize(text); err != nil || got != want {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "-1", "MB", "1XB", "99999999999TB"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("%q was read as %d", text, got)
		}
	}
}

func FuzzParseTime(f *testing.F) {
	for text := range goodTimes {
		f.Add(text)
	}
	now := berlinNow(f)
	f.Fuzz(func(t *testing.T, text string) {
		got, err := ParseTime(text, now)
		if err != nil || got.Year() < 1970 || got.Year() > 9999 {
			return
		}
		// What is echoed must mean the same when it is pasted back.
		if again, err := ParseTime(got.Format(time.RFC3339Nano), now); err != nil || !again.Equal(got) {
			t.Errorf("%q is %s, and that is %s, %v", text, got, again, err)
		}
	})
}

func TestHarmless(t *testing.T) {
	const text, want = "é\t書\n\x1b[2J\r\u009b\u202e\xfc", "é\t書\n" + `\x1b[2J\r\u009b\u202e\xfc`
	if got := Harmless(text); got != want {
		t.Errorf("got %q", got)
	}
}
