package rebuild

import (
	"context"
	"errors"

	"nlda/internal/catalog"
)

// doubt is a reason to think that an item was not the last to have its name. Of two items for one name, the one with the lower doubt
// gets it, whichever was stored later.
type doubt byte

const (
	// wasTrashed marks an item that a snapshot has in the trash. It may have been undeleted since, but more often it was destroyed.
	wasTrashed doubt = iota + 1
	// wasWithdrawn marks a file whose put was refused, though a rebuild may have entered it before that.
	wasWithdrawn
	// seemsDestroyed marks a file that a snapshot has in the trash, and that is not whole.
	seemsDestroyed
)

// recordKey tells apart the recovery records of one version, of which a resumed put may have had one refused and another committed.
func recordKey(e *catalog.Entry) string { return linkGroup(e) + e.Name }

func (n *nameWriter) noteDoubt(e *catalog.Entry, d doubt) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.doubts.Put(recordKey(e), []byte{byte(d)})
}

func (n *nameWriter) doubtOf(e *catalog.Entry) (doubt, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	d, err := n.doubts.Get(recordKey(e))
	if d == nil {
		return 0, err
	}
	return doubt(d[0]), nil
}

// replaces reports whether an item takes the place of the entry that has its name.
func (n *nameWriter) replaces(e, old *catalog.Entry) (bool, error) {
	keep, err := n.existing.keeps(old)
	ours, oursErr := n.doubtOf(e)
	theirs, theirsErr := n.doubtOf(old)
	switch err := errors.Join(err, oursErr, theirsErr); {
	case err != nil || keep:
		return false, err
	case ours != theirs:
		return ours < theirs, nil
	case n.behind:
		return false, nil
	}
	if is, err := n.existing.isOutdatedBy(old, e); is || err != nil {
		return is, err
	}
	return n.order.later(e, old)
}

// isOutdatedBy reports whether an outdated catalog's own entry has no position to go by, and a newer catalog has put e. That catalog may
// have freed the entry's stripe, and the two versions would leave it to the movers' clocks.
func (h *existing) isOutdatedBy(old, e *catalog.Entry) (bool, error) {
	if h == nil || h.behind == nil {
		return false, nil
	}
	entered, err := h.holds(enteredKey(old))
	then, thenErr := h.order.ofEntry(old)
	now, nowErr := h.order.ofEntry(e)
	err = errors.Join(err, thenErr, nowErr)
	return err == nil && !entered && !then.placed() && now.Compare(*h.behind) > 0, err
}

// isWithdrawn reports whether a later stripe has cancelled a recovery record. A put on an old catalog may cancel one that a rebuild has
// entered meanwhile, and a repeated put may then have acknowledged that file. So if there has been a rebuild since, a whole file is
// only put in doubt.
func (n *nameWriter) isWithdrawn(ctx context.Context, e *catalog.Entry) (bool, error) {
	if refused, err := n.wasRefused(e); !refused || err != nil || e.IsDir() {
		return refused, err
	}
	rank, err := n.order.of(e.Origin)
	state, stateErr := n.archive.Catalog().State(ctx)
	if err := errors.Join(err, stateErr); err != nil {
		return true, err
	}
	rebuilt := state.Generation
	if n.existing == nil || n.existing.behind != nil { // this run has started a generation itself
		rebuilt--
	}
	if rank.Generation >= rebuilt {
		return true, nil
	}
	if whole, err := n.attach(ctx, new(*e)); !whole || err != nil {
		return true, err
	}
	return false, n.noteDoubt(e, wasWithdrawn)
}
