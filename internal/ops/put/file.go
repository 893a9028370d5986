package put

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"nlda/internal/catalog"
	"nlda/internal/core/localfs"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/core/units"
	"nlda/internal/host/posix"
)

// putFile handles any item that is not a directory.
func (p *putter) putFile(ctx context.Context, it *item) error {
	if late, err := p.links.putOff(it); late || err != nil {
		it.release()
		return err
	} else if p.planner != nil {
		defer it.release()
		return p.planFile(ctx, it)
	}
	if it.local.Named {
		if err := it.checkNamed(p.tally); err != nil {
			it.release()
			p.tally.Fail(it.path(), err)
			return nil
		}
	}
	switch {
	case p.keeps(it):
		p.reportKept(it)
	case p.isAlike(it) || p.alike.hasOtherName(it):
		p.alike.hold(it)
	default:
		return p.storeFile(ctx, it)
	}
	return nil
}

// keeps reports whether an option says to keep the archived file that is in an item's place, though it is not known to be the same.
func (p *putter) keeps(it *item) bool {
	old := it.found.Entry
	if old == nil || p.step.stored(old) || p.unchanged(it, old) {
		return false
	}
	return p.IgnoreExisting || p.Update && it.isOlderThan(old)
}

func (it *item) isOlderThan(old *catalog.Entry) bool {
	return old.MTime.Time().After(it.entry.MTime.Time()) && !it.stat.HasMTime(old.MTime.Time())
}

func (p *putter) reportKept(it *item) {
	p.tally.Meter().AdjustTotal(-it.estimatedBytes())
	p.tally.Event(report.Event{Kind: report.EventKept, Path: it.path(), Size: it.entry.Size})
}

// reportSame reports a file whose data the archive has already, as e.
func (p *putter) reportSame(it *item, kind report.EventKind, e *catalog.Entry) {
	p.notices.noteLink(p.archive.Files(), it, e)
	p.tally.Event(report.Event{Kind: kind, Path: it.path(), Size: e.Size})
}

// storeFile skips, links, resumes or stores a file.
func (p *putter) storeFile(ctx context.Context, it *item) (err error) {
	packed := false
	defer func() {
		if !packed {
			it.release()
		}
	}()
	it.first, err = p.links.find(it)
	if err != nil {
		return err
	}
	if old := it.found.Entry; p.unchanged(it, old) && (it.first == nil || it.first.entry.Version == old.Version) {
		if p.step.stored(old) {
			if it.first == nil && p.step.role != units.InUnit {
				p.tally.Add(report.Summary{Bytes: old.Size - old.Holes})
			}
			p.reportSame(it, report.EventDone, old)
			return p.links.remember(it, old)
		}
		// Skipping a file tells its owner that the archive has it, so the archived copy is checked first.
		reason, err := p.reasonToStoreAgain(ctx, it, old)
		if err != nil {
			return err
		} else if reason == "" {
			p.tally.Meter().AdjustTotal(-it.estimatedBytes())
			p.reportSame(it, report.EventSkipped, old)
			return p.links.remember(it, old)
		}
		p.tally.Warn(it.path(), fmt.Errorf("its archived copy %s, so it is stored again", reason))
	}
	denied := it.dir.mayPut(it.found.Entry)
	loadErr := it.load()
	if err := cmp.Or(denied, loadErr); err != nil {
		p.tally.Fail(it.path(), err)
		return nil
	}
	if err := p.chargeQuota(ctx, it); report.IsRefusal(err) {
		p.tally.Meter().AdjustTotal(-it.estimatedBytes())
		p.tally.Fail(it.path(), err)
		return nil
	} else if err != nil {
		return err
	}
	p.warnOfWriters(it)
	p.notices.noteLink(p.archive.Files(), it, it.entry)
	if it.first != nil {
		if it.first.local == nil { // the first name may be one that was skipped, and has since lost some attributes by a chown
			it.first.entry.Xattrs = it.entry.Xattrs
		}
		it.release()
		p.tally.Meter().AdjustTotal(-it.estimatedBytes())
	} else if err := p.resume(ctx, it); err != nil {
		return err
	}
	packed = true
	return p.add(ctx, it)
}

func (p *putter) warnOfWriters(it *item) {
	if it.stat.Restless {
		p.tally.WarnOnce(localfs.ErrRestless)
	}
	switch {
	case it.stat.Growing:
		p.tally.Warn(it.path(), errors.New("this command's messages go to it, so it is stored only as far as it has been written"))
	case it.writing:
		p.tally.Warn(it.path(), errors.New("a process has it open for writing, so what is stored may not be its last state"))
	case it.moved: // which is all that shows of a writer on another host
		p.tally.Warn(it.path(), errors.New("it has been written to since this put began, so what is stored may not be its last state"))
	}
}

// unchanged reports whether old was stored from this same file in its present state, and has everything that this put would store.
func (p *putter) unchanged(it *item, old *catalog.Entry) bool {
	e := it.entry
	if old == nil || p.Force && !p.step.stored(old) || !old.SameSource(e) {
		return false
	}
	return !p.hashing || e.Type() != posix.TypeFile || old.SHA256 != nil || old.Progress != nil && old.Progress.Hash != nil
}

// chargeQuota charges a file to its directory's quotas, less the size of the file that it replaces.
func (p *putter) chargeQuota(ctx context.Context, it *item) error {
	if old := it.found.Entry; old != nil {
		return p.charge(ctx, it, quota.Amount{Bytes: it.entry.Size - old.Size})
	}
	return p.charge(ctx, it, quota.Amount{Files: 1, Bytes: it.entry.Size})
}

func (p *putter) charge(ctx context.Context, it *item, amount quota.Amount) error {
	err := it.dir.allowance.Charge(ctx, p.archive.Catalog(), amount.Files, amount.Bytes)
	if err == nil {
		it.charged = it.charged.Plus(amount)
	}
	return err
}
