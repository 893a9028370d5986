// Package revision detects a catalog that is older than the archive's disks. Before a change is acknowledged, the catalog
// advances to a new revision, and a note of that revision is written to a few disks. So a catalog that is behind the notes is an
// old copy, or has been replaced by a rebuild.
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

// Reach says in how many places the notes are read and written.
type Reach bool

const (
	// Few is for everyday commands, whose cost must not grow with the archive.
	Few Reach = false
	// All is for commands that visit every disk anyway. Their notes remain if the few usual disks are all lost together.
	All Reach = true
)

const (
	fewPlaces    = 6
	placesAtOnce = 32
	// checkAge is how long CheckRecently reuses its last answer.
	checkAge = time.Second
)

// upgradeNote tells a rebuild that the archive is in format 2. It is never removed.
const upgradeNote = "2"

// ErrOutdated marks the error for a catalog that lacks acknowledged changes.
var ErrOutdated = errors.New("the catalog is out of date")

// Cure is the advice, in error messages, on how to get back what an outdated catalog lacks.
const Cure = "If the newer catalog still exists, put it in place. Otherwise `fta admin rebuild-catalog --merge` adds all that this one lacks, from the shards"

// Guard checks and advances the revision of one open catalog. It is safe for concurrent use.
type Guard struct {
	Notes   store.Notes
	Catalog *catalog.Catalog
	// Hedge is how long to wait for slow places after most have answered. It is zero for a store whose operations cannot be cancelled.
	Hedge time.Duration
	// TrashTime is for catalog.Clock.At.
	TrashTime time.Duration

	merging atomic.Bool // this process is the one that runs the merge

	mu      sync.Mutex
	checked time.Time
	lastErr error
}

// reading is the notes in some places and the catalog's state. The notes are read first, so that no note can be ahead of a
// catalog that is current.
type reading struct {
	places []store.NotePlace
	notes  [][]catalog.Revision
	// upgraded says which places have upgradeNote.
	upgraded []bool
	state    catalog.State
}

func (g *Guard) read(ctx context.Context, reach Reach) (r reading, err error) {
	if r.places, err = g.Notes.NotePlaces(ctx); err != nil {
		return r, err
	}
	if reach == Few {
		r.places = r.places[:min(len(r.places), fewPlaces)]
	}
	r.notes, r.upgraded = make([][]catalog.Revision, len(r.places)), make([]bool, len(r.places))
	g.eachPlace(ctx, len(r.places), func(ctx context.Context, i int) error {
		notes, err := g.Notes.ReadNotes(ctx, r.places[i])
		r.upgraded[i] = slices.Contains(notes, upgradeNote)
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

// eachPlace calls do for each place, in parallel. A place that fails is skipped, like a disk that is down. Once most places have
// answered, the others get the time g.Hedge.
func (g *Guard) eachPlace(ctx context.Context, places int, do func(context.Context, int) error) {
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	var answered atomic.Int64
	parallel.For(places, placesAtOnce, func(i int) {
		if do(ctx, i) == nil && g.Hedge > 0 && answered.Add(1) == int64(places/2+1) {
			time.AfterFunc(g.Hedge, giveUp)
		}
	})
}

// checkNotes returns an error if any note is of a revision that the catalog has not been through.
func (r reading) checkNotes() error {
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
	return r, r.checkNotes()
}

// Check returns ErrOutdated if the notes on the reachable disks show that the catalog lacks an acknowledged change.
func (g *Guard) Check(ctx context.Context, reach Reach) error {
	_, err := g.check(ctx, reach)
	return err
}

// WasUpgraded reports whether any reachable disk has a note that the archive is in format 2.
func (g *Guard) WasUpgraded(ctx context.Context) (bool, error) {
	r, err := g.read(ctx, All)
	return slices.Contains(r.upgraded, true), err
}

// CheckRecently is Check with its answer cached for a second, for a caller that asks before each stripe.
func (g *Guard) CheckRecently(ctx context.Context) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if time.Since(g.checked) > checkAge {
		err := g.Check(ctx, Few)
		if err != nil && !errors.Is(err, ErrOutdated) {
			return err
		}
		g.lastErr, g.checked = err, time.Now()
	}
	return g.lastErr
}

// Confirm must be called after changing the catalog and before acknowledging the change. Once it has returned nil, a copy of the
// catalog without the change counts as outdated, and any rebuild that has begun has yet to list the disks.
func (g *Guard) Confirm(ctx context.Context, reach Reach) error {
	r, err := g.check(ctx, reach)
	if err != nil {
		return err
	}
	r.state.Merging = false
	now, ours, err := r.state.Advance(ctx, r.state.Next(), r.state.Clock.At(catalog.ReadClock(), g.TrashTime))
	if err == nil && !ours { // another process has advanced the revision since the change, which is enough
		var later catalog.State
		later, err = g.Catalog.State(ctx)
		now = later.Revision
	}
	if err != nil {
		return err
	}
	g.writeNotes(ctx, r, now)
	return g.Check(ctx, Few)
}

// writeNotes adds a note of a revision to each place, and removes the older notes that were read there.
func (g *Guard) writeNotes(ctx context.Context, r reading, now catalog.Revision) {
	g.eachPlace(ctx, len(r.places), func(ctx context.Context, i int) error {
		if g.Catalog.Indexed() && !r.upgraded[i] {
			if err := g.Notes.AddNote(ctx, r.places[i], upgradeNote, nil); err != nil {
				return err
			}
		}
		var older []string
		for _, note := range r.notes[i] {
			if note.Compare(now.Position) < 0 {
				older = append(older, note.String())
			}
		}
		return g.Notes.AddNote(ctx, r.places[i], now.String(), older)
	})
}

// TakeOver makes the catalog the current one, whatever the notes say, and every other catalog outdated. The catalog may lack an
// undelete or the extension of a lifetime, so for one trash time gc destroys nothing because of its age. With merging, all other
// processes see the catalog as outdated until this one calls Confirm.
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
			g.writeNotes(ctx, r, now)
			g.mu.Lock()
			defer g.mu.Unlock()
			g.lastErr = nil
			return g.Check(ctx, All)
		}
	}
}
