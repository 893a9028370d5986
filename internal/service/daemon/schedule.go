package daemon

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"nlda/fta"
	"nlda/internal/base/pace"
	"nlda/internal/service/wire"
)

// chorePoll is the longest that a chore that is due goes unnoticed.
const chorePoll = time.Minute

// chore is upkeep that one daemon of the archive does now and then. It returns its summary.
type chore struct {
	name  string
	every time.Duration
	do    func(context.Context, *fta.Archive, fta.Watch) (slog.Value, error)
}

func (s *server) chores() []chore {
	cfg := s.config.Serve
	rate := int64(cfg.UpkeepLimit)
	return slices.DeleteFunc([]chore{
		{"repair", cfg.RepairEvery.Duration, func(ctx context.Context, a *fta.Archive, w fta.Watch) (slog.Value, error) {
			summary, err := a.Repair(ctx, fta.RepairOptions{Watch: w, Rate: rate})
			return describe(wire.FromRepairSummary(summary).ProtoReflect()), err
		}},
		{"scrub", cfg.ScrubEvery.Duration, func(ctx context.Context, a *fta.Archive, w fta.Watch) (slog.Value, error) {
			summary, err := a.Scrub(ctx, fta.ScrubOptions{Watch: w, Rate: rate})
			return describe(wire.FromScrubSummary(summary).ProtoReflect()), err
		}},
		{"gc", cfg.GCEvery.Duration, func(ctx context.Context, a *fta.Archive, w fta.Watch) (slog.Value, error) {
			summary, err := a.Collect(ctx, fta.CollectOptions{Watch: w})
			return describe(wire.FromCollectSummary(summary).ProtoReflect()), err
		}},
	}, func(c chore) bool { return c.every == 0 })
}

func (s *server) keepUp(ctx context.Context, c chore) {
	log := s.log.With("chore", c.name)
	watch := fta.Watch{OnEvent: func(e fta.Event) {
		if e.Err != nil {
			log.Warn(string(e.Kind), "path", e.Path, "error", e.Err)
		}
	}}
	for err := ctx.Err(); err == nil; err = pace.Sleep(ctx, min(c.every/4, chorePoll)) {
		var summary slog.Value
		ran, err := s.mover.Chore(ctx, c.name, c.every, func(a *fta.Archive) (err error) {
			summary, err = c.do(ctx, a, watch)
			return err
		})
		if err != nil && ctx.Err() == nil {
			log.Error("upkeep failed", "error", err)
		} else if ran && err == nil {
			log.Info("upkeep done", "summary", summary)
		}
	}
}
