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

// taskPoll is the longest that a scheduled task can be due without the daemon noticing.
const taskPoll = time.Minute

// scheduledTask is a gc, repair or scrub that one of the archive's daemons runs at an interval. do returns its summary, for the
// log.
type scheduledTask struct {
	name  string
	every time.Duration
	do    func(context.Context, *fta.Archive, fta.Watch) (slog.Value, error)
}

func (s *server) scheduledTasks() []scheduledTask {
	cfg := s.config.Serve
	rate := int64(cfg.UpkeepLimit)
	return slices.DeleteFunc([]scheduledTask{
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
	}, func(task scheduledTask) bool { return task.every == 0 })
}

func (s *server) runOnSchedule(ctx context.Context, task scheduledTask) {
	log := s.log.With("chore", task.name)
	watch := fta.Watch{OnEvent: func(e fta.Event) {
		if e.Err != nil {
			log.Warn(string(e.Kind), "path", e.Path, "error", e.Err)
		}
	}}
	for err := ctx.Err(); err == nil; err = pace.Sleep(ctx, min(task.every/4, taskPoll)) {
		var summary slog.Value
		ran, err := s.mover.Chore(ctx, task.name, task.every, func(a *fta.Archive) (err error) {
			summary, err = task.do(ctx, a, watch)
			return err
		})
		if err != nil && ctx.Err() == nil {
			log.Error("upkeep failed", "error", err)
		} else if ran && err == nil {
			log.Info("upkeep done", "summary", summary)
		}
	}
}
