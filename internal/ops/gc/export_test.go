package gc

import (
	"context"
	"testing"

	"nlda/internal/catalog"
)

// Prepare does the first half of a collection, which only reads, and returns the second.
func Prepare(t *testing.T, a Archive) (collect func(context.Context) error, err error) {
	c := newCollector(a, Options{})
	t.Cleanup(c.close)
	state, err := c.begin(t.Context())
	if err != nil {
		return nil, err
	}
	by := c.fullStages()
	if state.Ready {
		s := c.newSuspects(state)
		t.Cleanup(s.close)
		by = s.stages()
	}
	return func(ctx context.Context) error { return c.collect(ctx, by) }, by.prepare(t.Context())
}

// CollectBeside is like Collect, but it treats the given writer as running, however late its lease is renewed.
func CollectBeside(ctx context.Context, a Archive, writer catalog.ID, opts Options) (Summary, error) {
	c := newCollector(a, opts)
	defer c.close()
	c.alive[writer] = true
	return c.result(ctx, c.run(ctx))
}
