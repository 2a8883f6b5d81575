package main

import (
	"errors"
	"time"

	"github.com/urfave/cli/v2"
)

func asOfFlag() cli.Flag {
	return text("as-of", "", "read a versioned bucket as it was at this `TIME`, before its objects were deleted or overwritten")
}

// asOf is zero unless the past is to be read. It is worked out once, since a time such
// as "an hour ago" moves.
func (v *values) asOf() time.Time {
	if v.past == nil {
		v.past = new(time.Time)
		if v.IsSet("as-of") {
			var err error
			*v.past, err = parseTime(v.String("as-of"))
			// The hour allows for a store whose clock is ahead. Opening the store checks the time against that
			// clock.
			if err == nil && v.past.After(time.Now().Add(time.Hour)) {
				err = errors.New("that is in the future; give a time just before the objects were lost")
			}
			v.fail("as-of", err)
		}
	}
	return *v.past
}

// refuseAsOf refuses --as-of beside an option that needs the repository as it is now.
func (v *values) refuseAsOf(option, instead string) {
	if !v.asOf().IsZero() {
		v.refuse("--as-of only reads the past, so it cannot go with %s; %s", option, instead)
	}
}
