package monitor

import (
	"fmt"
	"time"

	"nlda/fta"

	"github.com/dustin/go-humanize/english"
)

// These are as in deploy/prometheus/rules.yml.
const (
	// FullRatio is the share in use past which a store needs more room.
	FullRatio = 0.85
	scrubAge  = 30 * 24 * time.Hour
)

// grade is the archive's state of health. The page's style sheet has a class for each grade.
type grade int

const (
	healthy grade = iota
	unknown
	degraded
	critical
)

func (g grade) String() string {
	return [...]string{healthy: "healthy", unknown: "unknown", degraded: "degraded", critical: "critical"}[g]
}

// verdict is the archive's grade, and the reasons why it is not healthy.
type verdict struct {
	Grade   grade
	Reasons []string
}

func (v *verdict) note(applies bool, g grade, reason string) {
	if applies {
		v.Grade, v.Reasons = max(v.Grade, g), append(v.Reasons, reason)
	}
}

// gradeOf grades a stripe by its margin.
func gradeOf(margin int, view fta.Overview) grade {
	switch floor := view.Geometry.ParityShards - view.Threshold; {
	case margin < max(1, floor):
		return critical
	case margin == floor:
		return degraded
	}
	return healthy
}

// judge grades the archive. It never calls it healthy if the figures are missing or out of date.
func judge(s *observation, sweepEvery time.Duration) (v verdict) {
	if s == nil {
		v.note(true, unknown, "This daemon has no recent state of the archive. Unless it has only just started, its log says why.")
		return v
	}
	v.note(s.Sweep == nil, unknown, "The first sweep of the stripes has not ended.")
	if sweep := s.Sweep; sweep != nil {
		v.note(sweep.Unreadable > 0, critical, english.Plural(int(sweep.Unreadable), "stripe has", "stripes have")+" too few sound shards within reach.")
		v.note(sweep.Unreadable == 0 && gradeOf(sweep.Margin, s.Overview) == critical, critical,
			"The weakest stripe can lose "+english.Plural(sweep.Margin, "more shard.", "more shards."))
		v.note(sweep.Due > 0, degraded, english.Plural(int(sweep.Due), "stripe is", "stripes are")+" due for repair.")
		v.note(!sweep.Scrubbed.IsZero() && time.Since(sweep.Scrubbed) > scrubAge, degraded, "No whole scrub has begun in 30 days.")
		v.note(sweep.Outdated, unknown, "Disks have changed since the last sweep, so the margin may be other than shown.")
		v.note(time.Since(sweep.Began) > 3*(sweepEvery+sweep.Ended.Sub(sweep.Began))+time.Hour, unknown, "The sweeps have fallen behind.")
	}
	down := 0
	for _, h := range byHost(s.Disks) {
		down += h.Down
	}
	v.note(down > 0, degraded, english.Plural(down, "disk is", "disks are")+" down.")
	v.note(len(s.Silent) > 0, degraded, english.Plural(len(s.Silent), "placement group is", "placement groups are")+" silent.")
	v.note(s.Space.Fullest > FullRatio, degraded, fmt.Sprintf("The fullest part of the store is %.0f%% full.", 100*s.Space.Fullest))
	return v
}
