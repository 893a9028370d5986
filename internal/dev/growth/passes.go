package growth

import (
	"context"
	"os"

	"nlda/internal/core/handle"
	"nlda/internal/core/report"
	"nlda/internal/ops/check"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/health"
	"nlda/internal/ops/rebuild"
	"nlda/internal/ops/snapshot"
	"nlda/internal/ops/upgrade"
)

// Passes upgrades a local archive that is in format 1, and measures the commands that have to read everything, once each.
func (a *Archive) Passes(ctx context.Context) ([]Cost, error) {
	return a.measureEach(ctx, []command{
		{name: "upgrade", run: opened(func(ctx context.Context, h *handle.Handle) error {
			s, err := upgrade.Run(ctx, h, upgrade.Options{})
			return expect("as its old format", s.From, 1, err)
		})},
		{name: "the first gc after it", run: opened(func(ctx context.Context, h *handle.Handle) error {
			_, err := gc.Collect(ctx, h, gc.Options{})
			return err
		})},
		{name: "look", prepare: loseDisk, run: opened(look)},
		{name: "scrub", prepare: inTurn(returnDisk, look), run: opened(func(ctx context.Context, h *handle.Handle) error {
			s, err := health.Scrub(ctx, h, health.ScrubOptions{})
			return expect("damaged shards", s.DamagedShards, 0, err)
		})},
		{name: "inventory", run: opened(func(ctx context.Context, h *handle.Handle) error {
			_, err := gc.Inventory(ctx, h, report.Watch{}, false)
			return err
		})},
		{name: "snapshot of all names", run: opened(func(ctx context.Context, h *handle.Handle) error { return snapshot.Store(ctx, h, snapshot.Anew) })},
		{name: "check", run: opened(func(ctx context.Context, h *handle.Handle) error {
			_, err := check.Run(ctx, h, report.Watch{})
			return err
		})},
		{name: "rebuild-catalog", prepare: loseCatalog, run: func(ctx context.Context, b handle.Backends) error {
			_, err := rebuild.CatalogOn(ctx, b, rebuild.Options{})
			return err
		}},
	}, 1)
}

func loseCatalog(_ context.Context, h *handle.Handle) error {
	return os.RemoveAll(h.Config().Catalog)
}

func look(ctx context.Context, h *handle.Handle) error { return health.RefreshCensus(ctx, h) }
