package inventory

import (
	"context"
	"errors"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// Prober answers whether stored files can be read, by probing each of their stripes once.
type Prober struct {
	stripes *stripeio.IO
	tally   *report.Tally
	known   map[stripe.ID]bool
}

// NewProber returns a prober that warns a tally of files that have lost much of their parity.
func NewProber(stripes *stripeio.IO, t *report.Tally) *Prober {
	return &Prober{stripes: stripes, tally: t}
}

// Readable reports whether all of an entry's data could be read now.
func (p *Prober) Readable(ctx context.Context, e *catalog.Entry) (bool, error) {
	for piece, err := range p.stripes.Catalog.Pieces(ctx, e, 0) {
		ok := err == nil
		if ok && len(piece.Extents) > 0 {
			ok, err = p.stripeReadable(ctx, piece.Stripe)
		}
		if errors.Is(err, fault.Lost) {
			return false, nil
		}
		if err != nil || !ok {
			return false, err
		}
	}
	return true, nil
}

// EndReadable reports whether the last stripe of an entry could be read now.
func (p *Prober) EndReadable(ctx context.Context, e *catalog.Entry) (bool, error) {
	ok, err := p.stripeReadable(ctx, e.Origin)
	if errors.Is(err, fault.Lost) {
		return false, nil
	}
	return ok, err
}

func (p *Prober) stripeReadable(ctx context.Context, id stripe.ID) (ok bool, err error) {
	if ok, seen := p.known[id]; seen {
		return ok, nil
	}
	if p.known == nil || len(p.known) >= 10_000 {
		p.known = map[stripe.ID]bool{}
	}
	record, err := p.stripes.Catalog.Stripe(ctx, id)
	if err != nil {
		return false, err
	}
	margin, err := p.stripes.Probe(ctx, record)
	if err != nil {
		return false, err
	}
	if margin >= 0 && 2*margin < record.Layout().ParityShards {
		p.tally.WarnOnce(errors.New("some files that are already there have lost more than half of their parity; --force stores them again"))
	}
	p.known[id] = record.Holds() && margin >= 0
	return p.known[id], nil
}
