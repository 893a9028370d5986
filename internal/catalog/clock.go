package catalog

import (
	"slices"
	"time"

	"nlda/internal/host/posix"
)

const (
	// maxGaps is the most gaps that a Clock keeps. Because the oldest are forgotten, the trash of a seldom used archive does
	// expire in the end.
	maxGaps = 8
	// minJump is the smallest step that counts as a jump. Ordinary corrections of a host's clock are smaller.
	minJump = 10 * time.Minute
)

// Reading is the time as one host has it. Times are in Unix seconds.
type Reading struct {
	_    struct{} `cbor:",toarray"`
	Wall int64
	// Uptime cannot be set, but is comparable only between readings of one Boot.
	Boot   string
	Uptime int64
}

// ReadClock reads this host's clocks.
func ReadClock() Reading {
	boot, uptime := posix.Uptime()
	return Reading{Wall: time.Now().Unix(), Boot: boot, Uptime: int64(uptime / time.Second)}
}

// Gap is a stretch of time between two readings that may be a jump of the clock, and so does not count as time that has passed.
type Gap struct {
	_        struct{} `cbor:",toarray"`
	From, To int64
}

// Clock is the latest reading that was taken at a change of the catalog, and the latest gaps between such readings.
type Clock struct {
	Last Reading `cbor:"1,keyasint"`
	Gaps []Gap   `cbor:"2,keyasint,omitempty"`
}

// At returns the clock after another reading. Within one boot of one host, a jump is found by comparing the wall clock with the
// uptime. Otherwise a jump looks the same as an idle archive, and so any step of more than a quarter of the trash time is a gap.
func (c Clock) At(now Reading, trashTime time.Duration) Clock {
	from, allowed := c.Last.Wall, max(trashTime/4, minJump)
	if now.Boot != "" && now.Boot == c.Last.Boot && now.Uptime >= c.Last.Uptime {
		from, allowed = from+now.Uptime-c.Last.Uptime, minJump
	}
	if c.Last != (Reading{}) && now.Wall-from > int64(allowed/time.Second) {
		c = c.withGap(Gap{From: from, To: now.Wall})
	}
	c.Last = now
	return c
}

// Restarted returns a clock for which all time before the last reading is a gap.
func (c Clock) Restarted() Clock { return c.withGap(Gap{To: c.Last.Wall}) }

func (c Clock) withGap(g Gap) Clock {
	c.Gaps = append(slices.Clone(c.Gaps[max(0, len(c.Gaps)+1-maxGaps):]), g)
	return c
}

// Ago returns the time that lies a span before now, if the gaps are not counted.
func (c Clock) Ago(now time.Time, span time.Duration) time.Time {
	for _, g := range slices.Backward(c.Gaps) {
		// A gap that ends in the future was made by a clock that has been put right since.
		if since := now.Sub(time.Unix(g.To, 0)); since >= 0 && since < span {
			now, span = time.Unix(g.From, 0), span-since
		}
	}
	return now.Add(-span)
}
