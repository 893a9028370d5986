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

// putFile handles any item that is not a directory. It skips, links, resumes or stores it.
func (p *putter) putFile(ctx context.Context, it *item) (err error) {
	packed := false
	defer func() {
		if !packed {
			it.release()
		}
	}()
	if p.planner != nil {
		return p.planFile(ctx, it)
	}
	if it.local.named {
		if err := it.checkNamed(p.tally); err != nil {
			p.tally.Fail(it.path(), err)
			return nil
		}
	}
	it.first, err = p.links.find(it)
	if err != nil {
		return err
	}
	if old := it.found.Entry; p.unchanged(it, old) && (it.first == nil || it.first.entry.Version == old.Version) {
		if p.step.stored(old) {
			if it.first == nil && p.step.role != units.InUnit {
				p.tally.Add(report.Summary{Bytes: old.Size - old.Holes})
			}
			p.report(it)
			return p.links.remember(it, old)
		}
		// Skipping a file tells its owner that the archive has it, so the archived copy is checked first.
		reason, err := p.reasonToStoreAgain(ctx, it, old)
		if err != nil {
			return err
		} else if reason == "" {
			p.tally.Meter().AdjustTotal(-it.estimatedBytes())
			p.tally.Event(report.Event{Kind: report.EventSkipped, Path: it.path(), Size: old.Size})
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
	if it.stat.Restless {
		p.tally.WarnOnce(localfs.ErrRestless)
	}
	if it.writing {
		p.tally.Warn(it.path(), errors.New("a process has it open for writing, so what is stored may not be its last state"))
	} else if it.moved { // which is all that shows of a writer on another host
		p.tally.Warn(it.path(), errors.New("it has been written to since this put began, so what is stored may not be its last state"))
	}
	if it.first != nil {
		// The first name may be one that was skipped, and whose attributes have since been changed in the archive.
		if first, own := it.first.entry, it.entry; it.first.local == nil {
			first.Mode, first.UID, first.GID, first.Xattrs = own.Mode, own.UID, own.GID, own.Xattrs
		}
		it.release()
		p.tally.Meter().AdjustTotal(-it.estimatedBytes())
	} else if err := p.resume(ctx, it); err != nil {
		return err
	}
	packed = true
	return p.add(ctx, it)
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
