package app

import (
	"context"
	"fmt"
	"io"

	"nlda/fta"
	"nlda/internal/host/config"
	"nlda/internal/host/vmlimit"
)

// openOwn opens an archive in this process.
func (a *App) openOwn(ctx context.Context, cfg *config.Config) (Archive, error) {
	archive, err := fta.Open(ctx, cfg.File, a.codecOption())
	if err != nil {
		return nil, err
	}
	stripe := cfg.Geometry().Full().BufferSize()
	if err := vmlimit.Check(stripe + stripe/16); err != nil { // the pool rounds sizes up by at most that much
		return cramped{archive, fmt.Errorf("there is no room for a stripe: %w", err)}, nil
	}
	return archive, nil
}

// cramped is an archive in a process whose limit on address space has no room for a stripe. The calls that would report that once
// for each file fail at the start instead.
type cramped struct {
	Archive
	reason error
}

func (c cramped) Get(context.Context, []string, string, fta.GetOptions) (fta.Summary, error) {
	return fta.Summary{}, c.reason
}

func (c cramped) Cat(context.Context, io.Writer, []string, fta.CatOptions) (fta.Summary, error) {
	return fta.Summary{}, c.reason
}

func (c cramped) Sum(context.Context, []string, fta.SumOptions, func(fta.Sum) error) (fta.Summary, error) {
	return fta.Summary{}, c.reason
}

func (c cramped) Verify(context.Context, []string, fta.VerifyOptions) (fta.Summary, error) {
	return fta.Summary{}, c.reason
}
