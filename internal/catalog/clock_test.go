package catalog

import (
	"fmt"
	"testing"
	"time"
)

func TestTheClockCountsOnlyTimeThatItHasSeenPass(t *testing.T) {
	const day, week, start = 86400, 7 * 24 * time.Hour, 1_800_000_000
	type step struct {
		wall, uptime int64 // in days
		boot         string
	}
	daily := func(from, to, uptime int64, boot string) (steps []step) {
		for wall := from; wall <= to; wall++ {
			steps = append(steps, step{wall, uptime + wall - from, boot})
		}
		return steps
	}
	for name, c := range map[string]struct {
		steps []step
		want  int64 // the day up to which the trash has had its time
	}{
		"idle for a month, within one boot": {[]step{{0, 0, "a"}, {30, 30, "a"}}, 23},
		"hosts take turns each day":         {[]step{{0, 9, "a"}, {1, 2, "b"}, {2, 11, "a"}}, -5},
		"a jump within one boot":            {[]step{{0, 0, "a"}, {400, 1, "a"}}, -6},
		"a jump of a day within one boot":   {[]step{{0, 0, "a"}, {1, 0, "a"}}, -7},
		"a jump across a reboot":            {[]step{{0, 5, "a"}, {400, 0, "b"}}, -7},
		"three days after a jump":           {append([]step{{0, 0, "a"}}, daily(400, 403, 0, "a")...), -4},
		"a week after a jump":               {append([]step{{0, 0, "a"}}, daily(400, 407, 0, "a")...), 400},
		"a jump that is put right":          {[]step{{0, 0, "a"}, {400, 1, "a"}, {2, 2, "a"}}, -5},
		"one host of two is ahead":          {[]step{{0, 0, "a"}, {400, 0, "b"}, {1, 1, "a"}, {401, 1, "b"}}, -6},
	} {
		var clock Clock
		for _, s := range c.steps {
			clock = clock.At(Reading{Wall: start + s.wall*day, Boot: s.boot, Uptime: s.uptime * day}, week)
		}
		if got := (clock.Ago(time.Unix(clock.Last.Wall, 0), week).Unix() - start) / day; got != c.want {
			t.Errorf("%s: the trash has had its time up to day %d, not %d", name, got, c.want)
		}
	}
}

func TestTheTrashOfASeldomUsedArchiveRunsOutInTheEnd(t *testing.T) {
	const month = 30 * 86400
	var clock Clock
	for n := range int64(maxGaps + 3) {
		clock = clock.At(Reading{Wall: (n + 1) * month, Boot: fmt.Sprint(n)}, 7*24*time.Hour)
	}
	if ago := clock.Ago(time.Unix(clock.Last.Wall, 0), 7*24*time.Hour); ago.Unix() <= month || len(clock.Gaps) != maxGaps {
		t.Errorf("with %d gaps, it has had its time up to %v", len(clock.Gaps), ago)
	}
}
