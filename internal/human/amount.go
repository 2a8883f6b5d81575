package human

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/xrash/smetrics"
)

const day = 24 * time.Hour

var (
	amountPattern = regexp.MustCompile(`^(\d+(?:\.\d+)?)\s*([a-zµ]+)[\s,]*(?:and\s+)?`)
	monthsPattern = regexp.MustCompile(`\d\s*M(?:$|[^A-Za-z])`)
	// minutesPattern matches an M beside hours or seconds, where it can only mean minutes.
	minutesPattern = regexp.MustCompile(`\d\s*[Hh]\s*\d+\s*M|M\s*\d+\s*[Ss]`)
	sizePattern    = regexp.MustCompile(`^(\d+(?:\.\d+)?)\s*(?:([kmgt])i?)?(?:b|bytes?)?(?:/s)?$`)

	// units has the names of each unit. Length relies on the last two being the singular and the plural.
	units = map[time.Duration][]string{
		time.Millisecond: {"ms", "millisecond", "milliseconds"},
		time.Second:      {"s", "sec", "secs", "second", "seconds"},
		time.Minute:      {"m", "min", "mins", "minute", "minutes"},
		time.Hour:        {"h", "hr", "hrs", "hour", "hours"},
		day:              {"d", "day", "days"},
		7 * day:          {"w", "wk", "week", "weeks"},
		365 * day:        {"y", "yr", "year", "years"},
	}
)

// ParseDuration reads a length of time such as 90s, 1h30m, 10d or "10 days". A
// number alone is refused, since ten could be seconds or days. So is 1M, which is
// a month to some programs and a minute to others.
func ParseDuration(text string) (time.Duration, error) {
	if monthsPattern.MatchString(text) && !minutesPattern.MatchString(text) {
		return 0, fmt.Errorf("%q could mean months or minutes; write months in days, like 30d, and minutes like 30min", text)
	}
	return ParseInterval(text)
}

// ParseInterval is ParseDuration for a timeout or the like, where M can only be minutes.
func ParseInterval(text string) (time.Duration, error) {
	rest := strings.ToLower(strings.TrimSpace(text))
	if rest == "0" {
		return 0, nil
	}
	var total float64
	for first := true; first || rest != ""; first = false {
		m := amountPattern.FindStringSubmatch(rest)
		var unit time.Duration
		for length, names := range units {
			if m != nil && slices.Contains(names, m[2]) {
				unit = length
			}
		}
		if unit == 0 && m != nil && strings.HasPrefix(m[2], "mo") {
			return 0, fmt.Errorf("%q has months, which differ in length; write it in days, like 30d", text)
		}
		if unit == 0 {
			return 0, fmt.Errorf("%q is not a length of time; write it with a unit, like 60s, 90m, 12h or 10d", text)
		}
		n, _ := strconv.ParseFloat(m[1], 64)
		total += math.Round(n * float64(unit))
		rest = rest[len(m[0]):]
	}
	if total > float64(200*365*day) {
		return 0, fmt.Errorf("%q is too long a time", text)
	}
	return time.Duration(total), nil
}

// ParseSize reads a number of bytes such as 16MB. As in PostgreSQL, the
// multiples are of 1024.
func ParseSize(text string) (int64, error) {
	m := sizePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if m == nil {
		return 0, fmt.Errorf("%q is not a size; write it like 512kB, 16MB or 2GB", text)
	}
	n, _ := strconv.ParseFloat(m[1], 64)
	if m[2] != "" {
		n *= float64(int64(1) << (10 * (1 + strings.Index("kmgt", m[2]))))
	}
	if n > 1<<60 {
		return 0, fmt.Errorf("%q is too large a size", text)
	}
	return int64(n), nil
}

// Duration writes a length of time to its two largest units.
func Duration(d time.Duration) string {
	switch {
	case d >= day:
		return fmt.Sprintf("%dd %dh", d/day, d%day/time.Hour)
	case d >= time.Hour:
		return fmt.Sprintf("%dh %dm", d/time.Hour, d%time.Hour/time.Minute)
	case d >= time.Minute:
		return fmt.Sprintf("%dm %ds", d/time.Minute, d%time.Minute/time.Second)
	case d >= 10*time.Second:
		return fmt.Sprintf("%ds", d/time.Second)
	}
	return fmt.Sprintf("%.1fs", d.Seconds())
}

// Length writes a length of time exactly, in the largest unit that divides it.
func Length(d time.Duration) string {
	for _, unit := range []time.Duration{day, time.Hour, time.Minute, time.Second} {
		names := units[unit]
		switch {
		case d == unit:
			return "1 " + names[len(names)-2]
		case d%unit == 0:
			return fmt.Sprintf("%d %s", d/unit, names[len(names)-1])
		}
	}
	return d.String()
}

// Nearest returns the known word that a misspelt one is closest to.
func Nearest(word string, known []string) string {
	return slices.MinFunc(known, func(a, b string) int {
		return cmp.Or(cmp.Compare(smetrics.WagnerFischer(word, a, 1, 1, 2), smetrics.WagnerFischer(word, b, 1, 1, 2)), strings.Compare(a, b))
	})
}
