// Package revision ties an archive's disks to one catalog. Before a change is acknowledged, the catalog moves to a new revision,
// and a few disks get a note of that. So a catalog that is behind the notes is an old copy, or has been replaced by a rebuild.
package revision

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/store"
)

// Reach says how many places are asked or told.
type Reach bool

const (
	// Few is for everyday commands, whose cost must not grow with the archive.
	Few Reach = false
	// All is for those that visit every disk anyway. It keeps the tie when all of the few are lost together.
	All Reach = true
)

const (
	fewPlaces    = 6
	placesAtOnce = 32
	// checkAge is how long CheckRecently trusts its last answer.
	checkAge = time.Second
)

// ErrOutdated marks the error for a catalog that lacks acknowledged changes.
var ErrOutdated = errors.New("the catalog is out of date")

// Cure says how to get back what an outdated catalog lacks.
const Cure = "If the newer catalog still exists, put it in place. Otherwise `fta admin rebuild-catalog --merge` adds all that this one lacks, from the shards"

// Guard keeps the tie for one open catalog. It is safe for concurrent use.
type Guard struct {
	Notes   store.Notes
	Catalog *catalog.Catalog
	// Hedge is how long to wait for slow places after most have answered. It is zero for a store whose operations cannot be cancelled.
	Hedge time.Duration
	// TrashTime is for catalog.Clock.At.
	TrashTime time.Duration

	merging atomic.Bool // the merge is this process's own

	mu      sync.Mutex
	checked time.Time
	verdict error
}

// reading is the notes in some places, and the state of the catalog after them. In that order, no note can be ahead of a catalog
// that is current.
type reading struct {
	places []store.NotePlace
	notes  [][]catalog.Revision
	state  catalog.State
}

func (g *Guard) read(ctx context.Context, reach Reach) (r reading, err error) {
	if r.places, err = g.Notes.NotePlaces(ctx); err != nil {
		return r, err
	}
	if reach == Few {
		r.places = r.places[:min(len(r.places), fewPlaces)]
	}
	r.notes = make([][]catalog.Revision, len(r.places))
	g.each(ctx, len(r.places), func(ctx context.Context, i int) error {
		notes, err := g.Notes.ReadNotes(ctx, r.places[i])
		for _, note := range notes {
			if revision, ok := catalog.ParseRevision(note); ok {
				r.notes[i] = append(r.notes[i], revision)
			}
		}
		return err
	})
	r.state, err = g.Catalog.State(ctx)
	return r, err
}

// each calls do for so many places side by side. A place that fails is passed over, as a disk that is down would be.
func (g *Guard) each(ctx context.Context, places int, do func(context.Context, int) error) {
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	var answered atomic.Int64
	parallel.For(places, placesAtOnce, func(i int) {
		if do(ctx, i) == nil && g.Hedge > 0 && answered.Add(1) == int64(places/2+1) {
			time.AfterFunc(g.Hedge, giveUp)
		}
	})
}

// judge returns an error if any note is of a revision that the catalog has not been through.
func (r reading) judge() error {
	ours := r.state.Revision
	ahead := slices.DeleteFunc(slices.Concat(r.notes...), func(note catalog.Revision) bool { return note == ours || note.Compare(ours.Position) < 0 })
	if len(ahead) == 0 {
		return nil
	}
	newest := slices.MaxFunc(ahead, func(a, b catalog.Revision) int { return a.Compare(b.Position) })
	cause := "it is an old copy, or has lost its latest changes"
	if newest.Generation > ours.Generation {
		cause = "another catalog has been rebuilt for them since"
	}
	return fmt.Errorf("%w: it is at revision %s but the disks are at %s, so %s. %s", ErrOutdated, ours, newest, cause, Cure)
}

func (g *Guard) check(ctx context.Context, reach Reach) (reading, error) {
	if err := g.Catalog.CheckSame(ctx); err != nil {
		return reading{}, err
	}
	r, err := g.read(ctx, reach)
	if errors.Is(err, fault.Lost) {
		return r, fmt.Errorf("%w, for all that can be told, since its revision cannot be read: %w. %s", ErrOutdated, err, Cure)
	} else if err != nil {
		return r, err
	}
	if r.state.Merging && !g.merging.Load() {
		return r, fmt.Errorf("%w: a merge has not ended. If it has stopped, run `fta admin rebuild-catalog --merge` again", ErrOutdated)
	}
	return r, r.judge()
}

// Check returns ErrOutdated unless the catalog has all that was acknowledged, as far as the disks within reach know.
func (g *Guard) Check(ctx context.Context, reach Reach) error {
	_, err := g.check(ctx, reach)
	return err
}

// CheckRecently is Check for a caller that asks before each stripe.
func (g *Guard) CheckRecently(ctx context.Context) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if time.Since(g.checked) > checkAge {
		err := g.Check(ctx, Few)
		if err != nil && !errors.Is(err, ErrOutdated) {
			return err
		}
		g.verdict, g.checked = err, time.Now()
	}
	return g.verdict
}

// Confirm comes between changing the catalog and acknowledging that. Once it has returned nil, a copy of the catalog without the
// changes counts as outdated, and any rebuild that has begun has yet to list the disks.
func (g *Guard) Confirm(ctx context.Context, reach Reach) error {
	r, err := g.check(ctx, reach)
	if err != nil {
		return err
	}
	r.state.Merging = false
	now, ours, err := r.state.Advance(ctx, r.state.Next(), r.state.Clock.At(catalog.ReadClock(), g.TrashTime))
	if err == nil && !ours { // another process has advanced it after the changes, which does as well
		var later catalog.State
		later, err = g.Catalog.State(ctx)
		now = later.Revision
	}
	if err != nil {
		return err
	}
	g.tell(ctx, r, now)
	return g.Check(ctx, Few)
}

// tell leaves a note of a revision in each place, in place of those that were read there.
func (g *Guard) tell(ctx context.Context, r reading, now catalog.Revision) {
	g.each(ctx, len(r.places), func(ctx context.Context, i int) error {
		var older []string
		for _, note := range r.notes[i] {
			if note.Compare(now.Position) < 0 {
				older = append(older, note.String())
			}
		}
		return g.Notes.AddNote(ctx, r.places[i], now.String(), older)
	})
}

// TakeOver makes the catalog the current one, whatever the disks say, and every other outdated. Since it may lack an undelete or
// a longer lifetime, gc destroys nothing by the clock for one trash time. With merging, it stays outdated to all other
// processes until this one calls Confirm.
func (g *Guard) TakeOver(ctx context.Context, merging bool) error {
	g.merging.Store(merging)
	for {
		r, err := g.read(ctx, All)
		if err != nil && !errors.Is(err, fault.Lost) {
			return err
		}
		next, clock := catalog.Position{Generation: r.state.Generation + 1}, r.state.Clock.At(catalog.ReadClock(), g.TrashTime).Restarted()
		for _, note := range slices.Concat(r.notes...) {
			next.Generation = max(next.Generation, note.Generation+1)
		}
		r.state.Merging = merging
		now, ours, err := r.state.Advance(ctx, next, clock)
		if err != nil {
			return err
		} else if ours {
			g.tell(ctx, r, now)
			g.mu.Lock()
			defer g.mu.Unlock()
			g.verdict = nil
			return g.Check(ctx, All)
		}
	}
}
