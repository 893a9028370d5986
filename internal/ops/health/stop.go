package health

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"math"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/catalog/census"
	"nlda/internal/core/report"
	"nlda/internal/store"
	"nlda/internal/stripes/grade"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
	"nlda/lazyrepair"
)

// fewPartitions is how many partitions a check reads by itself, if a look would settle them. The daemons help with a look.
const fewPartitions = 4

// StopCheck says what stopping some disks would leave of the stripes' margins. It counts the disks in a planned outage as stopped.
type StopCheck struct {
	Disks []string
	// OK says that every stripe would keep the margin at which it is due for repair. Floor is that margin, for the stripe that comes
	// closest to it, and Margin is what that stripe would have. In an empty archive they are those of a new stripe.
	OK            bool
	Floor, Margin int
	// Below counts the stripes that would not keep it, and Unreadable those of them that could not be read.
	Below, Unreadable int64
	// Rough says that not every stripe was looked at. Then, if OK, Margin is the least that it can be. Otherwise the figures are of
	// the stripes that were looked at until the answer was clear.
	Rough bool
	// Unknown counts the stripes whose records are damaged.
	Unknown int64
	// Writable says that enough disks would be left for a put.
	Writable bool
}

func (c *StopCheck) note(margin, floor int) {
	if margin-floor < c.Margin-c.Floor {
		c.Margin, c.Floor = margin, floor
	}
}

// CheckStop tells whether some disks can be stopped. On a large archive it reads only the records that the census leaves in doubt.
func CheckStop(ctx context.Context, a Archive, choice DiskChoice) (check StopCheck, err error) {
	ids, err := choice.find(ctx, a)
	if err == nil {
		err = a.CheckCurrent(ctx, revision.Few)
	}
	if err == nil {
		check, err = checkStop(ctx, a, ids)
	}
	return check, report.ExplainStop(ctx, err)
}

// stop is a check that is under way.
type stop struct {
	StopCheck
	policy  lazyrepair.Policy
	disks   stripeio.Disks
	stopped map[store.DiskID]bool
}

func checkStop(ctx context.Context, a Archive, ids []store.DiskID) (StopCheck, error) {
	if c := a.Cluster(); c != nil { // a survey may be a minute old while the tracker is at work, but a layout is not
		if _, err := c.Layout(ctx); err != nil {
			return StopCheck{}, err
		}
	}
	if err := checkFewGroups(ctx, a); err != nil {
		return StopCheck{}, err
	}
	s, err := tryStop(ctx, a, ids, anyAge)
	if errors.Is(err, errNeedsLook) {
		s, err = tryStop(ctx, a, ids, fresh)
	}
	if err != nil {
		return StopCheck{}, err
	}
	if parity := a.Config().ParityShards; s.Margin == math.MaxInt {
		s.Margin, s.Floor = parity, parity-s.policy.ThresholdFor(parity)
	}
	weighted := slices.DeleteFunc(slices.Clone(s.disks.All()), func(d store.Disk) bool { return d.Weight <= 0 })
	left := slices.DeleteFunc(slices.Clone(weighted), func(d store.Disk) bool { return d.State != store.Up || s.stopped[d.ID] })
	var p Probe
	predictPlacement(a, &p, left, len(weighted))
	s.OK, s.Writable = s.Below == 0, p.Writable
	return s.StopCheck, nil
}

var errNeedsLook = errors.New("the census is too old to tell")

// tryStop returns errNeedsLook only with anyAge.
func tryStop(ctx context.Context, a Archive, ids []store.DiskID, want freshness) (*stop, error) {
	r, known, err := readCensus(ctx, a, want)
	if err != nil {
		return nil, err
	}
	s := &stop{StopCheck: StopCheck{Margin: math.MaxInt}, policy: policyOf(a), stopped: map[store.DiskID]bool{}}
	if s.disks, err = a.Stripes().Disks(ctx); err != nil {
		return nil, err
	}
	for _, d := range s.disks.All() {
		s.stopped[d.ID] = s.disks.InOutage(d.ID)
	}
	for _, id := range ids {
		s.Disks, s.stopped[id] = append(s.Disks, string(id)), true
	}
	if !known || r.Counts.IsSmall() {
		return s, s.byRecords(a.Catalog().Stripes(ctx))
	}
	return s, s.byOutlines(ctx, a.Census(), want == anyAge)
}

func (s *stop) byRecords(records iter.Seq2[*catalog.Stripe, error]) error {
	for record, err := range records {
		switch {
		case catalog.IsBadStripe(err):
			s.Unknown++
			continue
		case err != nil:
			return err
		case !record.Holds():
			continue
		}
		health, parity := s.disks.Health(record), record.Layout().ParityShards
		margin := len(slices.DeleteFunc(health.Sound, func(d store.Disk) bool { return s.stopped[d.ID] })) - record.DataShards
		floor := parity - s.policy.ThresholdFor(parity)
		s.note(margin, floor)
		if margin < floor {
			s.Below++
		}
		if margin < 0 {
			s.Unreadable++
		}
	}
	return nil
}

// byOutlines reads the partitions in which a stripe may fall below its floor, worst first, until it has found one that does.
func (s *stop) byOutlines(ctx context.Context, c *census.Census, mayAskForLook bool) error {
	outlines, err := c.Outlines(ctx, grade.BasisOf(s.disks, s.policy))
	if err != nil {
		return err
	}
	type bound struct {
		census.Outline
		margin, floor int
	}
	bounds := make([]bound, len(outlines))
	marginOf := map[bool]func(census.Shape) int{true: s.bounder(false), false: s.bounder(true)}
	for i, o := range outlines {
		worst := StopCheck{Margin: math.MaxInt}
		if !o.Known {
			worst.Margin = -1
		}
		for _, shape := range o.Shapes {
			worst.note(marginOf[o.KnowsDown](shape), shape.Floor)
		}
		bounds[i] = bound{o, worst.Margin, worst.Floor}
	}
	slices.SortFunc(bounds, func(x, y bound) int { return cmp.Compare(x.margin-x.floor, y.margin-y.floor) })
	s.Rough = true
	for i, b := range bounds {
		if b.margin >= b.floor {
			s.note(b.margin, b.floor)
			break
		} else if i >= fewPartitions && !b.KnowsDown && mayAskForLook {
			return errNeedsLook
		}
		if err := s.byRecords(c.StripesIn(ctx, b.Partition)); err != nil || s.Below > 0 {
			return err
		}
	}
	return nil
}

// bounder returns a function that gives the least margin that a stripe of some shape can be left with. With countDown, that counts
// what is down now as stopped too.
func (s *stop) bounder(countDown bool) func(census.Shape) int {
	onHost, groups := map[string]int{}, 0
	for _, d := range s.disks.All() {
		if d.State == store.Up && s.stopped[d.ID] || d.State == store.Down && countDown {
			onHost[d.Host]++
		}
	}
	if countDown {
		groups = s.disks.Groups().OutOfReach()
	}
	return func(shape census.Shape) int {
		margin := shape.Margin - shape.Down - groups*shape.OnDisk
		for _, disks := range onHost {
			margin -= min(shape.OnHost, disks*shape.OnDisk)
		}
		return margin
	}
}
