package check

import (
	"context"
	"errors"
	"fmt"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/pass"
	"nlda/internal/core/report"
)

const (
	// Each group of disks is compared with all stripe records, so there are few groups.
	disksInGroup  = 16
	maxDiskGroups = 64
	// maxJoins is how many passes a check joins, if each is given up for a later one.
	maxJoins = 16
)

// errAlone means that a check cannot be shared, or is not worth sharing.
var errAlone = errors.New("the check is not shared")

// errStale means that the results of a pass do not hold any more.
var errStale = errors.New("the check has to begin again")

// plan is what is fixed when a shared check begins. Its units are the groups of disks, then the census, and then the shares of the
// catalog.
type plan struct {
	// Era is that of the index. A mend or a merge that changes anything begins another, and so another pass.
	Era        catalog.ID `cbor:"1,keyasint"`
	DiskGroups int        `cbor:"2,keyasint"`
	Shares     int        `cbor:"3,keyasint"`
}

func (p *plan) Validate() error {
	if p.DiskGroups < 1 || p.DiskGroups > maxDiskGroups || p.Shares != catalog.SharesFor(p.Shares) {
		return errors.New("a check's units are out of range")
	}
	return nil
}

func (p *plan) units() int { return p.DiskGroups + 1 + p.Shares }

// result is what one unit has found. One of its fields is set, according to the kind of unit.
type result struct {
	Disks       diskResult  `cbor:"1,keyasint,omitzero"`
	WrongCensus bool        `cbor:"2,keyasint,omitzero"`
	Share       shareResult `cbor:"3,keyasint,omitzero"`
}

func (*result) Validate() error { return nil }

// sharedCheck is one process's part in a check that any number of them share.
//
// A unit reports no problem. It only leaves counts, and says where it has met trouble. Once all units are done, each process looks
// at those places again, and reports what is wrong there now. So it answers for the work of the others, and for no problem that has
// gone away.
type sharedCheck struct {
	*checker
	plan
	pass  *pass.Pass
	state index.State
}

// runShared takes part in the unfinished check, or begins one. It returns errAlone if the caller has to check everything itself.
func (c *checker) runShared(ctx context.Context, restart bool) error {
	for range maxJoins {
		s, err := c.join(ctx, restart)
		var results []*result
		if err == nil {
			results, err = s.work(ctx)
		}
		switch restart = errors.Is(err, errStale); {
		case (restart || errors.Is(err, pass.ErrSuperseded)) && ctx.Err() == nil:
			continue
		case err == nil:
			return s.finish(ctx, results)
		case index.UnlessUnusable(err) == nil:
			c.summary = Summary{}
			return errAlone
		}
		return err
	}
	return fault.Errorf(fault.Unavailable, "other processes kept beginning new checks: run this again, with --restart if none is running")
}

func (c *checker) join(ctx context.Context, restart bool) (*sharedCheck, error) {
	cat := c.archive.Catalog()
	state, err := cat.Index().State(ctx)
	if err != nil {
		return nil, err
	} else if !state.Ready {
		return nil, errAlone
	}
	counts, err := c.archive.Census().Peek(ctx)
	if err != nil {
		return nil, err
	}
	stripes, small := int(counts.Counts.Stripes), c.archive.SmallArchive()
	if stripes <= small {
		return nil, errAlone
	}
	// A process that lacks a key must not vouch for a unit, nor rely on others that have the key.
	if err := c.archive.CheckKeyring(ctx); err != nil {
		return nil, err
	}
	makePlan := func() (pass.Plan, error) {
		disks, err := c.archive.Stripes().Disks(ctx)
		if err != nil {
			return pass.Plan{}, err
		}
		p := &plan{Era: state.Era, DiskGroups: min(max(len(disks.All())/disksInGroup, 2), maxDiskGroups), Shares: catalog.SharesFor(stripes / small)}
		return pass.Plan{Units: p.units(), Data: encoding.Encode(p)}, nil
	}
	join := cat.Passes().Join
	if restart {
		join = cat.Passes().Restart
	}
	p, err := join(ctx, catalog.CheckPass, makePlan)
	if err != nil {
		return nil, err
	}
	stored, _, err := encoding.Decode[plan](p.Data)
	if err != nil || stored.Era != state.Era || stored.units() != p.Units {
		if _, err := cat.Passes().Restart(ctx, catalog.CheckPass, makePlan); err != nil {
			return nil, err
		}
		return nil, pass.ErrSuperseded
	}
	if c.summary = (Summary{}); p.Joined {
		c.summary.Resumed = p.Began
	}
	return &sharedCheck{c, *stored, p, state}, nil
}

// work does units until all are done, and returns their results.
func (s *sharedCheck) work(ctx context.Context) ([]*result, error) {
	ring := s.archive.Catalog().IndexRing()
	do := func(ctx context.Context, u *pass.Unit) ([]byte, error) {
		r, err := s.doUnit(ctx, u.Index)
		if err == nil {
			err = ctx.Err() // which may have made a part of the work seem to have nothing to do
		}
		return s.pass.Seal(ring, u.Index, r), err
	}
	// The disks come first, since whether a file can be read depends on the defects that they record.
	if err := s.pass.HelpInStages(ctx, s.archive.LeaseTerm(), do, s.DiskGroups); err != nil {
		return nil, err
	}
	sealed, err := s.pass.Results(ctx)
	if err != nil {
		return nil, err
	}
	results := make([]*result, len(sealed))
	for unit := range sealed {
		if results[unit], err = pass.Unseal[result](s.pass, ring, unit, sealed[unit]); err != nil {
			results[unit], err = s.doUnit(ctx, unit)
		}
		if err != nil {
			return nil, err
		}
	}
	if now, err := s.archive.Catalog().Index().State(ctx); err != nil {
		return nil, err
	} else if now.Era != s.Era {
		return nil, pass.ErrSuperseded
	}
	return results, s.surveyReturned(ctx, results)
}

func (s *sharedCheck) doUnit(ctx context.Context, unit int) (r *result, err error) {
	r = new(result)
	switch {
	case unit < s.DiskGroups:
		r.Disks, err = s.surveyDisks(ctx, unit)
	case unit == s.DiskGroups:
		r.WrongCensus, err = asTrouble(s.archive.Census().Check(ctx))
	default:
		r.Share, err = s.surveyShare(ctx, unit-s.DiskGroups-1)
	}
	return r, err
}

// asTrouble turns an error that is due to damaged data into true.
func asTrouble(err error) (bool, error) {
	if report.IsDamage(err) {
		return true, nil
	}
	return false, err
}

// finish reports what is wrong, and ends the pass. If it is stopped, the next check has only this left to do.
func (s *sharedCheck) finish(ctx context.Context, results []*result) error {
	disks, census, shares := results[:s.DiskGroups], results[s.DiskGroups], results[s.DiskGroups+1:]
	if err := s.checkSettled(ctx); err != nil {
		return err
	}
	for i, r := range shares {
		if err := s.reviewShare(ctx, i, r.Share); err != nil {
			return err
		}
	}
	if err := s.reviewIndex(ctx, census.WrongCensus, shares); err != nil {
		return err
	}
	if err := s.reviewDisks(ctx, disks); err != nil {
		return err
	}
	return s.pass.End(ctx)
}

// reviewIndex looks again at the parts of the index that seemed wrong, unless other rows are damaged. A mend then makes it again anyway.
func (s *sharedCheck) reviewIndex(ctx context.Context, wrongCensus bool, shares []*result) (err error) {
	if s.hasFailedRows() {
		return nil
	} else if wrongCensus {
		err = s.archive.Census().Check(ctx)
	}
	for i := 0; err == nil && i < len(shares); i++ {
		if shares[i].Share.WrongIndex {
			err = s.archive.Catalog().Share(i, s.Shares).CheckIndex(ctx)
		}
	}
	if changed := s.archive.Catalog().Index().CheckEra(ctx, s.state); changed != nil {
		return fmt.Errorf("run the check again: %w", changed)
	}
	s.badRows = errors.Is(err, fault.Lost)
	return s.failIfDamage("", err)
}
