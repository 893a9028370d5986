package rebuild

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/core/inventory"
	"nlda/internal/core/report"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// MendSummary counts what Archive.MendCatalog did.
type MendSummary struct {
	// Rows counts the rows that were put right or set aside. The rows of one directory count as one, and so does a stripe whose
	// shards were found on other disks than its record named.
	Rows int64
	// Files counts the files that got their names back from the shards.
	Files int64
}

// mender mends a catalog, in the steps below. Until the last step, the rows that it has set aside keep gc from freeing anything.
//
//	rows     restore each unreadable row from another row in the catalog, or set it aside
//	stripes  make the missing stripe records from the shards, and point the others at the copies that exist
//	names    if names or pieces may be missing, run a rebuild that adds only those (mend_names.go)
//	settle   mark the rows that were set aside as dealt with, so that gc can go on
type mender struct {
	archive *handle.Handle
	tally   *report.Tally
	summary MendSummary
	force   bool
	// nonEmpty holds the directories that had entries when the mend began.
	nonEmpty *spill.Sorter
	// gone holds the live stripes of which no disk has a shard.
	gone *spill.Map
	// adopted holds the stripes that this run has given a live record.
	adopted   *spill.Map
	inventory *stripeio.Inventory
	rebuilder *rebuilder
}

// Mend restores the rows of the catalog that are damaged or missing, from the shards where it can, and otherwise sets them aside.
// It can run alongside any other operation, and can be stopped and called again. A check afterwards reports what is still wrong.
func Mend(ctx context.Context, a *handle.Handle, watch report.Watch) (MendSummary, error) {
	m := newMender(a, watch, false)
	defer m.close()
	err := a.CheckCurrent(ctx, revision.All)
	if err == nil {
		// A merge skips this check of the keyring, since an outdated catalog may list a key that has been retired since.
		// A mend goes on if the list of keys cannot be read, since that may be the row to mend.
		if err = a.CheckKeyring(ctx); err == nil || errors.Is(err, fault.Lost) || errors.Is(err, cryptex.ErrUnknownKey) {
			err = m.run(ctx, nil)
		}
	}
	if lost := m.tally.Failures(); err == nil && lost > 0 {
		err = fault.Errorf(fault.Lost, "the catalog is mended, but %s not found again", report.Plural(lost, "name was", "names were"))
	}
	return m.summary, report.ExplainStop(ctx, err)
}

// merge does the work of Catalog when Options.Merge is set.
func merge(ctx context.Context, b handle.Backends, opts Options) (summary Summary, err error) {
	stores, err := b.Open(ctx)
	if err != nil {
		return summary, report.ExplainStop(ctx, err)
	}
	defer func() { err = errors.Join(report.ExplainStop(ctx, err), stores.Close()) }()
	a := stores.ForSelf()
	m := newMender(a, opts.Watch, opts.Force)
	defer m.close()
	err = m.run(ctx, func() error {
		if err := a.Catalog().NoteOutdated(ctx); err != nil {
			return err
		}
		return takeOver(ctx, a, opts.Force, true)
	})
	r := m.rebuilder
	for _, step := range []func(context.Context) error{r.countNames, r.reportIncomplete, r.warnOfTrash} {
		if err == nil {
			err = step(ctx)
		}
	}
	if err != nil {
		return r.summary, err
	}
	return r.summary, r.outcome()
}

func newMender(a *handle.Handle, watch report.Watch, force bool) *mender {
	t := report.NewTally(watch)
	return &mender{
		archive: a, tally: t, force: force, nonEmpty: spill.NewSorter(spill.Budget), gone: spill.NewMap(spill.Budget),
		adopted: spill.NewMap(spill.Budget), rebuilder: newRebuilder(a, t),
	}
}

func (m *mender) close() {
	m.nonEmpty.Close()
	m.gone.Close()
	m.adopted.Close()
	m.rebuilder.close()
	if m.inventory != nil {
		m.inventory.Close()
	}
}

// run mends the catalog. If first is not nil, run calls it once the rows outside the directories are mended, before any other
// change.
func (m *mender) run(ctx context.Context, first func() error) error {
	bad, err := m.findBadRows(ctx)
	if err != nil {
		return err
	}
	release, err := takeRebuildLease(ctx, m.archive)
	if err != nil {
		return err
	}
	defer release()
	// The rows outside the directories come first, since every write needs some of them.
	for _, row := range bad {
		loss, err := m.archive.Catalog().Mend(ctx, row)
		if err != nil {
			return err
		}
		m.summary.Rows++
		if loss != "" {
			m.tally.Warn("", fmt.Errorf("%s is set aside. It held %s", row, loss))
		}
	}
	if first != nil {
		if err := first(); err != nil {
			return err
		}
	}
	if err := m.archive.Catalog().MendMoves(ctx); err != nil {
		return err
	}
	if err := m.mendDirectories(ctx); err != nil {
		return err
	}
	if err := m.restore(ctx); err != nil {
		return err
	}
	// What an unfinished check has found so far says nothing about the mended catalog.
	if err := m.archive.Catalog().Passes().Forget(ctx, catalog.CheckPass); err != nil {
		return err
	}
	return m.archive.Acknowledge(ctx, revision.All, nil)
}

// restore adds what the catalog lacks from the shards. The directories must be sound, so that any other mend can be shut out of them.
func (m *mender) restore(ctx context.Context) error {
	unchecked := m.archive
	lease, err := m.rebuilder.shutOutOthers(ctx, false)
	if err != nil {
		return err
	}
	m.archive = m.rebuilder.archive
	if err = m.mendStripes(ctx); err == nil {
		err = m.mendNames(ctx)
	}
	lease.Release(err == nil)
	m.archive, m.rebuilder.archive = unchecked, unchecked
	return err
}

// findBadRows returns the unreadable rows outside the directories. It fails if rows seem to be unreadable only because the keyring
// lacks their key.
func (m *mender) findBadRows(ctx context.Context) (bad []catalog.Row, err error) {
	const most = 100_000
	unknown := map[cryptex.KeyID]bool{}
	err = m.archive.Catalog().BadRows(ctx, func(catalog.Row) bool { return false }, func(row catalog.BadRow) error {
		// Two rows with the same unknown key id point to a missing key. Damage does not give two rows the same id, unless it has
		// filled them with one repeated byte.
		id := cryptex.SealedWith(row.Value)
		if row.IsSealed() && !slices.Contains(m.archive.Stripes().Ring.Keys(), id) && bytes.Count(id[:], id[:1]) < len(id) {
			if unknown[id] {
				return catalog.CheckKeyring(m.archive.Stripes().Ring, []cryptex.KeyID{id})
			}
			unknown[id] = true
		}
		if _, inDir := row.Dir(); !inDir {
			if err := m.archive.Catalog().CheckIsDamage(ctx, row.Value, row.Err); err != nil {
				return err
			}
			bad = append(bad, row.Row)
		}
		if len(bad)+len(unknown) > most {
			return fault.Errorf(fault.Lost, "more than %d rows are damaged: move the catalog out of the way, and run `fta admin rebuild-catalog`", most)
		}
		return nil
	})
	return bad, err
}

func (m *mender) mendStripes(ctx context.Context) (err error) {
	_, m.inventory, err = inventory.Take(ctx, m.archive.Stripes())
	if err != nil {
		return err
	}
	pending, err := m.archive.Catalog().Pending(ctx)
	if err != nil {
		return err
	}
	aside := map[stripe.ID]bool{}
	for _, row := range pending.Rows {
		if id, is := row.Stripe(); is {
			aside[id] = true
		}
	}
	for h, err := range m.inventory.Join(ctx, m.archive.Catalog()) {
		switch {
		case err != nil:
		case h.Record == nil:
			err = m.adopt(ctx, h, aside[h.ID])
		case h.Record.Holds() && len(h.Shards) == 0 && len(m.inventory.Unlisted) == 0:
			err = m.noteIfGone(ctx, h.Record)
		case h.Record.Holds():
			var moved int
			moved, err = m.archive.Stripes().Relocate(ctx, h.Record, h.Shards)
			m.summary.Rows += int64(min(moved, 1))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// noteIfGone adds a stripe to m.gone if it has no shards. It probes the disks again, since the stripe may have been written after
// they were listed.
func (m *mender) noteIfGone(ctx context.Context, record *catalog.Stripe) error {
	if margin, err := m.archive.Stripes().Probe(ctx, record); err != nil || margin > -record.DataShards {
		return err
	}
	return m.gone.Put(string(record.ID[:]), []byte{1})
}

// adopt makes a stripe record for a stripe that has none. Unless the catalog is known to have had that record, it may lack the
// stripe's files too, so adopt notes that the names have to be searched.
func (m *mender) adopt(ctx context.Context, h stripeio.Holding, hadRecord bool) error {
	t, err := inventory.ReadTrailer(ctx, m.archive, h.Shards)
	switch {
	case hadRecord && inventory.IsUnreadable(err) && len(m.inventory.Unlisted) > 0 && !m.force:
		return fault.Errorf(fault.Unavailable, "the record of stripe %s cannot be made while disks are down: "+
			"bring them back or declare them lost, and run this again", h.ID)
	case inventory.IsUnreadable(err) || errors.Is(err, cryptex.ErrUnknownKey) && m.archive.Catalog().Retired(t.Record.Key):
		return nil
	case errors.Is(err, cryptex.ErrUnknownKey) && m.force:
		return nil
	case err != nil:
		return err
	case !hadRecord && (!t.Whole() || len(t.Records) == 0):
		return nil
	case !hadRecord:
		if err := errors.Join(m.archive.Catalog().NotePending(ctx, catalog.Row{}), m.adopted.Put(string(h.ID[:]), []byte{1})); err != nil {
			return err
		}
		m.summary.Rows++
	}
	// The fence is random, so that a paused repair does not find the value that it read from the lost record.
	t.Record.Fence = 1<<30 + rand.Uint32N(1<<30)
	if err := m.archive.Catalog().SaveStripe(ctx, t.Record); !errors.Is(err, catalog.ErrChanged) {
		return err
	}
	return nil
}
