package lazyrepair

import (
	"bytes"
	"context"
	"errors"
	"hash/fnv"
	"iter"
	"slices"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/pass"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

const (
	// A scrub checks scrubBatch stripes in parallel, and advances its position only when all of them are done.
	scrubBatch = 4
	// unitStripes is the size of a unit in a small archive. In a large one, each unit is one partition of stripe records.
	unitStripes = 2 * scrubBatch
	// maxFailures is the most stripes that a unit's progress names.
	maxFailures = 16
)

// progress is both the cursor and the result of a unit. It has what another process needs in order to answer for the stripes
// that have been passed, without reading their records.
type progress struct {
	// Through is the last stripe that has been passed, or nil.
	Through *stripe.ID `cbor:"1,keyasint,omitempty"`
	// Failures are the stripes that were lost or could not be checked. More says that there were too many to name.
	Failures []stripe.ID `cbor:"2,keyasint,omitempty"`
	More     bool        `cbor:"3,keyasint,omitzero"`
	// Outage is that of the time when the stripes were checked.
	Outage outage `cbor:"4,keyasint,omitzero"`
}

func (p *progress) Validate() error {
	if p.Through == nil && (len(p.Failures) > 0 || p.More) {
		return errors.New("a scrub has failures, but has passed no stripe")
	}
	return nil
}

// outage is a digest of the disks that are down or lost.
type outage uint64

const (
	noOutage outage = iota
	variedOutage
)

func outageOf(disks stripeio.Disks) outage {
	digest, result := fnv.New64a(), noOutage
	for _, disk := range disks.All() {
		if disk.State != store.Up {
			digest.Write(append([]byte(disk.ID), 0))
			result = max(outage(digest.Sum64()), variedOutage+1)
		}
	}
	return result
}

func (p *progress) advance(id stripe.ID, failed bool, during outage) {
	if p.Through != nil && p.Outage != during {
		during = variedOutage
	}
	p.Through, p.Outage = &id, during
	if failed && len(p.Failures) < maxFailures {
		p.Failures = append(p.Failures, id)
	} else if failed {
		p.More = true
	}
}

// scrubPass is one run's share of a pass. Its units are equal ranges of stripe ids.
type scrubPass struct {
	*Scrubber
	pass *pass.Pass
	// inherited has the units that this run has finished, each with the progress that others had made before it.
	inherited map[int]progress
}

func (s *Scrubber) plan(ctx context.Context) (pass.Plan, error) {
	stripes, err := s.IO.Catalog.EstimateStripes(ctx)
	return pass.Plan{Units: min(max(stripes/unitStripes, 1), stripetable.MaxParts)}, err
}

func (s *Scrubber) share(p *pass.Pass) *scrubPass {
	if p.Joined {
		s.Resumed(p.Began)
	}
	return &scrubPass{s, p, map[int]progress{}}
}

// complete works until the pass has ended, and then answers for what others have checked.
func (s *scrubPass) complete(ctx context.Context) error {
	if err := s.pass.Work(ctx, s.leaseTerm(), s.doUnit); err != nil {
		return err
	}
	if err := s.IO.Catalog.NoteWholeScrub(ctx, s.Deep); err != nil {
		return err
	}
	results, err := s.pass.Results(ctx)
	if err != nil {
		return err
	}
	for unit, result := range results {
		passed, own := s.inherited[unit]
		if !own {
			decoded, _, err := encoding.Decode[progress](result)
			if err != nil {
				return err
			}
			passed = *decoded
		}
		if err := s.review(ctx, unit, passed); err != nil {
			return err
		}
	}
	return nil
}

func (s *scrubPass) doUnit(ctx context.Context, u *pass.Unit) ([]byte, error) {
	var before progress
	if saved, _, err := encoding.Decode[progress](u.Cursor); err == nil { // otherwise the unit starts at its beginning
		before = *saved
	}
	now := before
	b := &batch{Scrubber: s.Scrubber, passed: func(id stripe.ID, failed bool, during outage) {
		now.advance(id, failed, during)
		u.Save(encoding.Encode(&now))
	}}
	for record, err := range s.IO.Catalog.StripesIn(ctx, stripetable.Part(u.Index, s.pass.Units), before.Through) {
		if bad, is := errors.AsType[*catalog.BadStripe](err); is {
			err = b.addDamaged(ctx, bad)
		} else if err == nil && record.Holds() {
			err = b.add(ctx, record)
		}
		if err != nil {
			return nil, err
		}
	}
	if err := b.flush(ctx); err != nil {
		return nil, err
	}
	s.inherited[u.Index] = before
	return encoding.Encode(&now), nil
}

// review makes this run's result stand for stripes that another process or an earlier run has passed. It checks again those that
// failed then, and those that have too few shards within reach now.
func (s *scrubPass) review(ctx context.Context, unit int, passed progress) error {
	if passed.Through == nil {
		return nil
	}
	disks, err := s.IO.Disks(ctx)
	if err != nil {
		return err
	}
	b := &batch{Scrubber: s.Scrubber, passed: func(stripe.ID, bool, outage) {}}
	records := s.named(ctx, passed.Failures)
	if now := outageOf(disks); passed.More || now != noOutage && now != passed.Outage {
		records = s.IO.Catalog.StripesIn(ctx, stripetable.Part(unit, s.pass.Units), nil)
	}
	isPassed := func(id stripe.ID) bool { return bytes.Compare(id[:], passed.Through[:]) <= 0 }
	for record, err := range records {
		if bad, is := errors.AsType[*catalog.BadStripe](err); is {
			if !isPassed(bad.ID) {
				break
			}
			err = b.addDamaged(ctx, bad)
		} else if err == nil && !isPassed(record.ID) {
			break
		} else if err == nil && record.Holds() && (slices.Contains(passed.Failures, record.ID) || disks.Health(record).Margin < 0) {
			err = b.add(ctx, record)
		}
		if err != nil {
			return err
		}
	}
	return b.flush(ctx)
}

// named yields the records of those stripes that still have one.
func (s *scrubPass) named(ctx context.Context, ids []stripe.ID) iter.Seq2[*catalog.Stripe, error] {
	return func(yield func(*catalog.Stripe, error) bool) {
		for _, id := range ids {
			if record, err := s.IO.Catalog.Stripe(ctx, id); !errors.Is(err, catalog.ErrNoStripe) && !yield(record, err) {
				return
			}
		}
	}
}

// batch checks stripes a few at a time, at the scrubber's rate. It reports each, and then calls passed, in the order of adding.
type batch struct {
	*Scrubber
	passed func(id stripe.ID, failed bool, during outage)
	ids    []stripe.ID
}

func (b *batch) add(ctx context.Context, record *catalog.Stripe) error {
	if err := b.pace.Wait(ctx, int64(len(record.Shards)*record.Layout().ShardSize())); err != nil {
		return err
	}
	b.ids = append(b.ids, record.ID)
	// With a rate limit, check each stripe as soon as the limit allows. If it waited for a full batch, a deadline could end the
	// run first, and the wait would be wasted.
	if len(b.ids) == scrubBatch || b.Rate > 0 {
		return b.flush(ctx)
	}
	return nil
}

func (b *batch) addDamaged(ctx context.Context, bad *catalog.BadStripe) error {
	if err := b.flush(ctx); err != nil {
		return err
	}
	b.Report(Finding{Err: bad})
	b.passed(bad.ID, true, variedOutage)
	return nil
}

func (b *batch) flush(ctx context.Context) error {
	if len(b.ids) == 0 {
		return nil
	}
	disks, err := b.IO.Disks(ctx)
	if err != nil {
		return err
	}
	findings, errs, during := make([]Finding, len(b.ids)), make([]error, len(b.ids)), outageOf(disks)
	parallel.For(len(b.ids), scrubBatch, func(i int) { findings[i], errs[i] = b.check(ctx, b.ids[i], disks) })
	for i, id := range b.ids {
		if errs[i] != nil {
			return errs[i]
		}
		if findings[i].Bytes > 0 {
			b.Report(findings[i])
		}
		b.passed(id, findings[i].Err != nil, during)
	}
	b.ids = b.ids[:0]
	return nil
}
