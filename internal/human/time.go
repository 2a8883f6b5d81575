// Package human reads times, durations and sizes as people write and paste them.
package human

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	_ "time/tzdata" // A static binary may run on a host that has no time zone database.
)

var (
	offsetPattern = regexp.MustCompile(`^(?:UTC|GMT)?([-+])(\d{1,2})(?::?(\d\d))?(?::(\d\d))?(?: [A-Z]{3,5})?$`)
	// browserOffset matches GMT+0100 as a browser writes it, which means east of Greenwich.
	browserOffset = regexp.MustCompile(`^GMT([-+]\d{4})$`)

	agoPattern     = regexp.MustCompile(`(?i)^(?:(half an?|an?|one) )?(.+) ago$`)
	fromNowPattern = regexp.MustCompile(`(?i)^now ?- ?(.+)$`)
	// epochPattern matches seconds since 1970, or thousandths, millionths or billionths of them. It also
	// takes the forms that chat programs use in links and timestamps.
	epochPattern = regexp.MustCompile(`^(?:@|p|<t:)?(\d{10})(?:\.(\d+)|(\d{3}|\d{6}|\d{9}))?(?:(?::[A-Za-z])?>)?$`)

	// abbreviations are the zones that mean one thing to PostgreSQL and to nearly everyone, in hours east.
	abbreviations = map[string]int{
		"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9,
		"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
	}
)

// ParseTime reads a moment, to the microsecond. One without a zone is taken to be in the zone of now.
// Anything that could mean two moments is refused.
func ParseTime(text string, now time.Time) (time.Time, error) {
	const longest = 200
	if len(text) > longest {
		return time.Time{}, fmt.Errorf("a time has at most %d characters; give the time alone", longest)
	}
	text = strings.Join(strings.Fields(strings.Trim(text, " \t\r\n'\"[]\u00a0")), " ")
	if strings.EqualFold(text, "now") || strings.EqualFold(text, "latest") {
		return time.Time{}, fmt.Errorf("for %[1]s, use `tidemark fork --to %[1]s`", strings.ToLower(text))
	}
	if ago, ok, err := parseAgo(text); ok {
		return now.Add(-ago).UTC().Truncate(time.Microsecond), err
	}
	if m := epochPattern.FindStringSubmatch(text); m != nil {
		return time.Unix(int64(number(m[1])), int64(nanoseconds(m[2]+m[3]))).UTC(), nil
	}

	parts, ok := split(text)
	if !ok {
		return time.Time{}, notATime(text)
	}
	zone, err := parseZone(parts.zone, now.Location())
	if err != nil {
		return time.Time{}, err
	}
	wall, err := parts.wall(text, now.In(zone))
	if err != nil {
		return time.Time{}, err
	}
	// An abbreviation that the local zone uses means that zone, as it would in a local server's log. For
	// example, PST in Manila is not Pacific time.
	if name, _ := wall.In(now.Location()).Zone(); strings.EqualFold(name, parts.zone) {
		if t, err := resolve(wall, now.Location(), name, text); err == nil {
			return t, nil
		}
	}
	return resolve(wall, zone, parts.zone, text)
}

func notATime(text string) error {
	return fmt.Errorf("%q is not a time; write it like '2026-03-01 14:05:09+01', 2026-03-01T13:05:09Z or '15 minutes ago'", text)
}

// parseAgo reads a time that is given by its distance from now.
func parseAgo(text string) (ago time.Duration, ok bool, err error) {
	if m := fromNowPattern.FindStringSubmatch(text); m != nil {
		ago, err = ParseDuration(m[1])
		return ago, true, err
	}
	m := agoPattern.FindStringSubmatch(text)
	switch {
	case m == nil:
		return 0, false, nil
	case m[1] == "":
		ago, err = ParseDuration(m[2])
	case strings.HasPrefix(strings.ToLower(m[1]), "half"):
		ago, err = ParseDuration("0.5 " + m[2])
	default:
		ago, err = ParseDuration("1 " + m[2])
	}
	return ago, true, err
}

// number returns the value of some digits, or zero if there are none.
func number(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}

// nanoseconds reads the digits of a fraction of a second, to the microsecond.
func nanoseconds(digits string) int { return 1000 * number((digits + "000000")[:6]) }

// parseZone reads an offset, an abbreviation or a zone's name. It returns the local zone for no zone, and for
// an abbreviation that only the local zone can give a meaning.
func parseZone(text string, local *time.Location) (*time.Location, error) {
	if m := offsetPattern.FindStringSubmatch(browserOffset.ReplaceAllString(text, "$1")); m != nil {
		hours, _ := strconv.Atoi(m[2])
		minutes, _ := strconv.Atoi(m[3])
		seconds, _ := strconv.Atoi(m[4])
		// An offset after letters is refused, because UTC+2 is east to people and west to PostgreSQL.
		if hours > 15 || minutes > 59 || seconds > 59 || m[0][0] > '9' && hours+minutes > 0 {
			return nil, fmt.Errorf("the zone %q is unclear; write it like +02 or -05:30", text)
		}
		seconds += 60*minutes + 3600*hours
		if m[1] == "-" {
			seconds = -seconds
		}
		return time.FixedZone(text, seconds), nil
	}
	if hours, ok := abbreviations[strings.ToUpper(text)]; ok {
		return time.FixedZone(text, hours*3600), nil
	}
	if !strings.Contains(text, "/") {
		return local, nil
	}
	zone, err := time.LoadLocation(text)
	if err != nil {
		return nil, fmt.Errorf("there is no time zone %q; write an offset such as +01, or a name such as Europe/Berlin", text)
	}
	return zone, nil
}

// resolve finds the one moment at which a zone's clocks showed a wall time.
func resolve(wall time.Time, zone *time.Location, zoneText, text string) (time.Time, error) {
	localName := zoneText != "" && zone.String() != zoneText
	var moments []time.Time
	for _, day := range []time.Duration{-24, 0, 24} {
		_, offset := wall.Add(day * time.Hour).In(zone).Zone()
		t := wall.Add(-time.Duration(offset) * time.Second)
		name, actual := t.In(zone).Zone()
		if actual == offset && (!localName || strings.EqualFold(name, zoneText)) && !slices.ContainsFunc(moments, t.Equal) {
			moments = append(moments, t)
		}
	}
	switch {
	case len(moments) == 1:
		return moments[0], nil
	case localName:
		return time.Time{}, fmt.Errorf("the zone %q is unknown or has several meanings; write an offset such as +01, or a name such as Europe/Berlin", zoneText)
	case len(moments) == 0:
		return time.Time{}, fmt.Errorf("%q never happened in %s: daylight saving skipped that hour; add the offset that you mean", text, zone)
	}
	return time.Time{}, fmt.Errorf("%q is ambiguous in %s: daylight saving repeated that hour; add the offset, %s or %s",
		text, zone, moments[0].In(zone).Format("-07:00"), moments[1].In(zone).Format("-07:00"))
}

// LocalNow returns the time in the zone that tz, the value of TZ, names. It fails for a misspelt name, which
// Go would silently take for UTC.
func LocalNow(tz string) (time.Time, error) {
	name := strings.TrimPrefix(tz, ":")
	if name == "" || strings.HasPrefix(name, "/") || name == "UTC0" {
		return time.Now(), nil
	}
	zone, err := time.LoadLocation(name)
	if err != nil {
		return time.Time{}, errors.New("TZ is not the name of a time zone; set it to one such as Europe/Berlin, or unset it")
	}
	return time.Now().In(zone), nil
}
