package verify

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/stripes/stripeio"
)

// margin is how many more shards a stripe can lose, as a read has found it.
type margin struct {
	now int
	// whenUp is what it would be if the shards that are only out of reach came back.
	whenUp int
	// low says that more than half of the stripe's parity is used up.
	low bool
}

// marginAfter returns a stripe's margin, counting both the bad shards that the catalog knows of and those that the read has found.
func marginAfter(read *stripeio.Result, disks stripeio.Disks) margin {
	record := read.Record
	m := margin{now: -record.DataShards, whenUp: -record.DataShards}
	for index, shard := range record.Shards {
		condition := disks.Condition(shard)
		met := slices.IndexFunc(read.Problems, func(p stripeio.Problem) bool { return p.Shard == index })
		if condition == stripeio.Defective || met >= 0 && read.Problems[met].Defect {
			continue
		}
		m.whenUp++
		if condition == stripeio.Sound && met < 0 {
			m.now++
		}
	}
	m.low = 2*m.now < record.Layout().ParityShards
	return m
}

// measure lowers the margin of each file that has data in a stripe to the margin of that stripe, if that is less.
func (v *verifier) measure(ctx context.Context, read *stripeio.Result, tasks []*fileTask) {
	disks, err := v.archive.Stripes().Disks(ctx)
	if err != nil {
		for _, t := range tasks {
			t.Err = cmp.Or(t.Err, err)
		}
		return
	}
	m := marginAfter(read, disks)
	for _, t := range tasks {
		if old := t.margin; old == nil {
			t.margin = &m
		} else {
			t.margin = &margin{min(old.now, m.now), min(old.whenUp, m.whenUp), old.low || m.low}
		}
	}
}

// judgeMargin returns the failure of a file whose margin is less than was asked for, and otherwise notes one that is low.
func (v *verifier) judgeMargin(t *fileTask) error {
	switch m, least := t.margin, v.MinMargin; {
	case m == nil:
	case least != nil && m.whenUp < *least:
		return fmt.Errorf("its margin is %d, and --min-margin asks for %d", m.now, *least)
	case least != nil && m.now < *least:
		return fault.Errorf(fault.Unavailable, "its margin is %d while disks are down, and --min-margin asks for %d", m.now, *least)
	case m.low:
		v.low.add(t.Path, m.now)
	}
	return nil
}

// lowMargins gathers the files whose margin is low into one warning.
type lowMargins struct {
	files   int64
	least   int
	weakest string
}

func (l *lowMargins) add(path string, margin int) {
	if l.files == 0 || margin < l.least {
		l.least, l.weakest = margin, path
	}
	l.files++
}

func (l *lowMargins) summarise(t *report.Tally) {
	if l.files > 0 {
		t.Warn(l.weakest, fmt.Errorf("its margin is only %d, and %s lost more than half of the parity: `fta admin repair --all` restores it",
			l.least, report.Plural(l.files, "file has", "files have")))
	}
}
