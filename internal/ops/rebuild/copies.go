package rebuild

import (
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/core/inventory"
	"nlda/stripe"
)

// lack is how many shards of a stripe were not found. A gc that was stopped, or could not reach a disk, leaves a part of a stripe whose
// data it has copied to another. So where there are two copies, the one that lacks less is used.
type lack uint8

// tooMany is the lack of a stripe that cannot be read whole.
const tooMany lack = 255

func lackOfTrailer(t inventory.Trailer) (n lack) {
	if !t.Whole() {
		return tooMany
	}
	for _, shard := range t.Record.Shards {
		if shard.Defective {
			n++
		}
	}
	return n
}

// lackOfStripe returns the lack of a stripe whose recovery records have been read.
func (r *rebuilder) lackOfStripe(id stripe.ID) (lack, error) {
	value, err := r.lacks.Get(string(id[:]))
	if value == nil {
		return 0, err
	}
	return lack(value[0]), nil
}

func (r *rebuilder) lackOf(piece *catalog.Piece) (lack, error) {
	if piece.Stripe == inventory.MissingStripe {
		return tooMany, nil
	} else if len(piece.Extents) == 0 {
		return 0, nil
	}
	return r.lackOfStripe(piece.Stripe)
}

// copyChooser takes the pieces of one file, in order of their starts, and emits pieces that lie end to end from offset 0.
type copyChooser struct {
	emit func(*catalog.Piece, lack)
	// open has the pieces that reach past done, up to which all is decided. chosen is the one that is used from chosenAt up to done,
	// which has not been emitted yet.
	open           []rankedPiece
	chosen         rankedPiece
	chosenAt, done int64
}

type rankedPiece struct {
	*catalog.Piece
	lacks lack
	// repacked says that a repack may have written the piece. A gc that still has the old catalog may be about to delete the other copy.
	repacked bool
}

func (p rankedPiece) rank() int {
	if p.repacked {
		return 2 * int(p.lacks)
	}
	return 2*int(p.lacks) + 1
}

func (c *copyChooser) add(piece rankedPiece) {
	c.advance(piece.Start)
	c.open = append(c.open, piece)
}

// advance decides all that lies before an offset.
func (c *copyChooser) advance(to int64) {
	for c.done < to {
		c.open = slices.DeleteFunc(c.open, func(p rankedPiece) bool { return p.End <= c.done })
		if len(c.open) == 0 {
			c.open = append(c.open, rankedPiece{Piece: gap(c.done, to), lacks: tooMany})
		}
		// Of equals this gives the first, so a piece is left only for a better one.
		best := slices.MinFunc(c.open, func(a, b rankedPiece) int { return a.rank() - b.rank() })
		c.choose(best)
		c.done = min(best.End, to)
	}
}

func (c *copyChooser) choose(next rankedPiece) {
	if next == c.chosen {
		return
	}
	if c.chosen.Piece != nil {
		c.emit(c.chosen.Slice(c.chosenAt, c.done), c.chosen.lacks)
	}
	c.chosen, c.chosenAt = next, c.done
}

// finish emits the rest, and makes the chooser ready for the next file.
func (c *copyChooser) finish() {
	end := c.done
	for _, p := range c.open {
		end = max(end, p.End)
	}
	c.advance(end)
	c.choose(rankedPiece{})
	*c = copyChooser{emit: c.emit}
}
