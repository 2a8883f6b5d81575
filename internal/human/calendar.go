package human

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"time"
)

// This file reads a date and a time of day in the forms that programs print.

const (
	monthName   = `(?P<name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?`
	weekdayName = `(?:(?P<weekday>mon|tue|wed|thu|fri|sat|sun)(?:day|s|sday|nesday|rs|rsday|urday)?\.?,? )?`
	dayOfMonth  = `(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?`

	// recently is how far back a date such as 03.04.2026 may lie to be read with its day first. Read with the
	// month first, such a date would be in another month.
	recently = 21 * day
)

var (
	datePatterns = compileDates(
		`(?P<year>\d{4})[-/.](?P<month>\d{1,2})[-/.](?P<day>\d{1,2})`,
		monthName+` `+dayOfMonth+`(?:,? (?P<year>\d{4}))?`,
		dayOfMonth+`[-/ ]`+monthName+`(?:,?[-/ ](?P<year>\d{4}))?`,
		`(?P<first>\d{1,2})(?P<mark>[-/.])(?P<second>\d{1,2})[-/.](?P<year>\d{4}|\d\d)`,
		`(?P<word>today|yesterday)`)

	// clockPattern finds the time of day, with what comes before and after it.
	clockPattern = regexp.MustCompile(`(?i)^(?:(.*\d{4}):|(.*\d)T|(.*?),?(?: at| @| -)? |)` +
		`(?:(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?: ?([ap])\.?m\b\.?)?|(\d{1,2}) ?([ap])\.?m\b\.?)(?:$|,? (.*)|([-+A-Z].*))$`)
	// periodEnd is what makes 9:00-10:00 a period, and not a time with an offset.
	periodEnd      = regexp.MustCompile(`^-\d{1,2}:\d\d$`)
	compactPattern = regexp.MustCompile(`^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z$`)

	// What follows the time of day is a zone, perhaps with a year on either side of it, as
	// `date` and git write it, or with a comment, as in mail.
	tailPattern = regexp.MustCompile(`^(?:(\d{4})(?: |$))?([-+A-Za-z][^ ]*(?: [A-Z]{3,5})?)??(?: (\d{4}))?(?: \([^()]*\))?$`)
)

// compileDates compiles a pattern for each form of date, with an optional weekday before it.
func compileDates(forms ...string) []*regexp.Regexp {
	var patterns []*regexp.Regexp
	for _, form := range forms {
		patterns = append(patterns, regexp.MustCompile(`(?i)^`+weekdayName+form+`$`))
	}
	return patterns
}

// date has the parts of a date, by their names in datePatterns. An empty one means today.
type date map[string]string

// parseDate matches text against datePatterns. Empty text gives an empty date.
func parseDate(text string) (date, bool) {
	for _, pattern := range datePatterns {
		if m := pattern.FindStringSubmatch(text); m != nil {
			d := date{}
			for i, name := range pattern.SubexpNames() {
				d[name] = strings.ToLower(m[i])
			}
			return d, true
		}
	}
	return date{}, text == ""
}

// parts is a date and time as it was written, cut into its fields.
type parts struct {
	date                           date
	hour, minute, second, fraction string
	meridiem                       string // a or p, on a clock of twelve hours
	zone                           string
}

// split cuts text into the parts of a time. It reports false if the text has none of the known forms.
func split(text string) (parts, bool) {
	text = compactPattern.ReplaceAllString(text, "$1-$2-$3 $4:$5:${6}Z")
	m := clockPattern.FindStringSubmatch(text)
	if m == nil {
		return splitDay(text)
	}
	// Only one alternative of clockPattern matches in each place, so joining their groups gives the one that
	// did.
	before := m[1] + m[2] + m[3]
	after := m[11] + m[12]
	p := parts{hour: m[4] + m[9], minute: m[5], second: m[6], fraction: m[7], meridiem: strings.ToLower(m[8] + m[10])}
	var ok bool
	p.date, ok = parseDate(strings.TrimPrefix(after, "on "))
	if ok && before == "" {
		return p, true
	}
	p.date, ok = parseDate(before)
	tail := tailPattern.FindStringSubmatch(after)
	if !ok || tail == nil {
		return p, false
	}
	p.zone = tail[2]
	if m[12] != "" && p.second == "" && p.date["month"] == "" && periodEnd.MatchString(p.zone) {
		return p, false
	}
	if year := tail[1] + tail[3]; year != "" {
		if p.date["name"] == "" || p.date["year"] != "" {
			return p, false
		}
		p.date["year"] = year
	}
	return p, true
}

// splitDay reads a date alone, which stands for its midnight.
func splitDay(text string) (parts, bool) {
	var p parts
	var ok bool
	if p.date, ok = parseDate(text); !ok {
		day, zone, _ := strings.Cut(text, " ")
		p.date, ok = parseDate(day)
		p.zone = zone
		ok = ok && zone != "" && (zone[0] < '0' || zone[0] > '9')
	}
	return p, ok && p.date["year"] != ""
}

// wall returns the date and time that a clock on the wall showed, as a time in UTC. now is in the zone that
// the time was written in, and text is only for errors.
func (p parts) wall(text string, now time.Time) (time.Time, error) {
	today := time.Date(now.Year(), now.Month(), now.Day(), 0, 0, 0, 0, time.UTC)
	midnight, err := p.date.midnight(text, today)
	if err != nil {
		return time.Time{}, err
	}
	written := p.date["weekday"]
	actual := midnight.Weekday().String()
	if !strings.HasPrefix(strings.ToLower(actual), written) {
		return time.Time{}, fmt.Errorf("%q contradicts itself, since %s is a %s", text, midnight.Format(time.DateOnly), actual)
	}
	hour := number(p.hour)
	minute := number(p.minute)
	second := number(p.second)
	if hour > 23 || minute > 59 || second > 59 || p.meridiem != "" && (hour < 1 || hour > 12) {
		return time.Time{}, noSuchTime(text)
	}
	if p.meridiem != "" {
		hour %= 12
	}
	if p.meridiem == "p" {
		hour += 12
	}
	return time.Date(midnight.Year(), midnight.Month(), midnight.Day(), hour, minute, second, nanoseconds(p.fraction), time.UTC), nil
}

func noSuchTime(text string) error { return fmt.Errorf("%q is not a date and time that exists", text) }

// midnight returns the start of the date's day, as a time in UTC. It refuses a date that is ambiguous or does
// not exist.
func (d date) midnight(text string, today time.Time) (time.Time, error) {
	switch {
	case d["word"] == "yesterday":
		return today.AddDate(0, 0, -1), nil
	case d["day"] == "" && d["first"] == "":
		return today, nil
	}
	year := cmp.Or(number(d["year"]), today.Year())
	month := number(d["month"])
	dayNumber := number(d["day"])
	on := func() time.Time { return time.Date(year, time.Month(month), dayNumber, 0, 0, 0, 0, time.UTC) }
	if name := d["name"]; name != "" {
		month = 1 + strings.Index("jan feb mar apr may jun jul aug sep oct nov dec", name[:3])/4
	}
	if d["first"] != "" {
		dayNumber = number(d["first"])
		month = number(d["second"])
		age := today.Sub(on())
		switch {
		case len(d["year"]) < 4:
			return time.Time{}, fmt.Errorf("%q is ambiguous, since any of its numbers could be the year; write it like 2026-03-04 14:05", text)
		case month > 12:
			dayNumber, month = month, dayNumber
		case dayNumber > 12, dayNumber == month, d["mark"] == "." && age >= 0 && age <= recently:
		default:
			return time.Time{}, fmt.Errorf("%q is ambiguous, since day and month could be either way round; write the year first, as in 2026-03-04 14:05", text)
		}
	}
	// A date without a year, as in a log, is taken to be in the past. One day ahead is allowed, since the
	// log's zone may be ahead of this one.
	if d["year"] == "" && on().After(today.AddDate(0, 0, 1)) {
		year--
	}
	if t := on(); int(t.Month()) != month || t.Day() != dayNumber || year < 1970 || year > 9999 || d["year"] == "0000" {
		return time.Time{}, noSuchTime(text)
	}
	return on(), nil
}
