package rebuild

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"sync"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/stripe"
)

// recordOrder tells which of two entries for one name was stored later. It goes by the positions of their stripes. Versions only
// break ties, since they depend on the movers' clocks and on when each put began. It is safe for concurrent use.
type recordOrder struct {
	mu        sync.Mutex
	positions *spill.Map // the position of each stripe that was read
	covered   *spill.Map // the stripes that the snapshot covers
	snapshot  catalog.Position
	// snapshots has the version of each snapshot, by its origin.
	snapshots map[stripe.ID]catalog.Version
}

func newRecordOrder() *recordOrder {
	return &recordOrder{positions: spill.NewMap(spill.Budget), covered: spill.NewMap(spill.Budget), snapshots: map[stripe.ID]catalog.Version{}}
}

func (o *recordOrder) close() {
	o.positions.Close()
	o.covered.Close()
}

func (o *recordOrder) add(id stripe.ID, p catalog.Position) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.positions.Put(string(id[:]), p.Append(nil))
}

func (o *recordOrder) cover(id stripe.ID) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.covered.Put(string(id[:]), []byte{1})
}

// stripeRank is what is known of when a stripe was written.
type stripeRank struct {
	catalog.Position
	found, covered bool
}

func (r stripeRank) placed() bool { return r.Position != catalog.Position{} }

func (o *recordOrder) of(id stripe.ID) (stripeRank, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	position, err := o.positions.Get(string(id[:]))
	covered, coveredErr := o.covered.Get(string(id[:]))
	return stripeRank{catalog.PositionOf(position), position != nil, covered != nil}, errors.Join(err, coveredErr)
}

// noteSnapshot notes the stripe that has a snapshot's recovery record.
func (o *recordOrder) noteSnapshot(e *catalog.Entry) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.snapshots[e.Origin] = e.Version
}

// ofEntry returns the rank of an entry's origin. An entry that has lost its own has that of a snapshot, which only says that the
// entry is not later than the snapshot.
func (o *recordOrder) ofEntry(e *catalog.Entry) (stripeRank, error) {
	o.mu.Lock()
	snapshot, borrowed := o.snapshots[e.Origin]
	o.mu.Unlock()
	if borrowed && snapshot != e.Version {
		return stripeRank{found: true, covered: true}, nil
	}
	return o.of(e.Origin)
}

// later reports whether e was stored after old, or is the same version.
func (o *recordOrder) later(e, old *catalog.Entry) (bool, error) {
	a, err := o.ofEntry(e)
	b, oldErr := o.ofEntry(old)
	// A stripe without a position, which the snapshot covers, still comes before those that were written after the snapshot.
	afterSnapshot := func(x, y stripeRank) bool { return y.covered && x.placed() && x.Compare(o.snapshot) > 0 }
	order := 0
	if a.placed() && b.placed() || afterSnapshot(a, b) || afterSnapshot(b, a) {
		order = a.Compare(b.Position)
	}
	return cmp.Or(order, bytes.Compare(e.Version[:], old.Version[:])) >= 0, errors.Join(err, oldErr)
}

// latestFirst sorts entries so that the one stored last comes first.
func (o *recordOrder) latestFirst(entries []*catalog.Entry) (err error) {
	slices.SortFunc(entries, func(a, b *catalog.Entry) int {
		later, failure := o.later(a, b)
		err = cmp.Or(err, failure)
		if later {
			return -1
		}
		return 1
	})
	return err
}
