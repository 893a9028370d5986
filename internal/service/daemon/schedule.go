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

// A daemon notices within taskPoll that a scheduled task is due, and within sharedTaskPoll that a shared one has begun.
const (
	taskPoll       = time.Minute
	sharedTaskPoll = 5 * time.Second
)

// taskFunc does the work of a scheduled task, and returns its summary for the log.
type taskFunc func(context.Context, *fta.Archive, fta.Watch) (slog.Value, error)

// scheduledTask is upkeep that the archive's daemons run at an interval. One daemon at a time calls do.
type scheduledTask struct {
	name  string
	every time.Duration
	do    taskFunc
	// help is set if the task is shared. Then do must call Work on the pass that has the task's name (see package pass). While
	// that pass is unfinished, all other daemons call help, which must call Help on it.
	help taskFunc
}

func (s *server) scheduledTasks() []scheduledTask {
	cfg := s.config.Serve
	rate := int64(cfg.UpkeepLimit)
	repair := func(ctx context.Context, a *fta.Archive, w fta.Watch) (slog.Value, error) {
		summary, err := a.Repair(ctx, fta.RepairOptions{Watch: w, Rate: rate})
		return describe(wire.FromRepairSummary(summary).ProtoReflect()), err
	}
	scrub := func(method func(*fta.Archive, context.Context, fta.ScrubOptions) (fta.ScrubSummary, error)) taskFunc {
		return func(ctx context.Context, a *fta.Archive, w fta.Watch) (slog.Value, error) {
			summary, err := method(a, ctx, fta.ScrubOptions{Watch: w, Rate: rate})
			return describe(wire.FromScrubSummary(summary).ProtoReflect()), err
		}
	}
	collect := func(ctx context.Context, a *fta.Archive, w fta.Watch) (slog.Value, error) {
		summary, err := a.Collect(ctx, fta.CollectOptions{Watch: w})
		return describe(wire.FromCollectSummary(summary).ProtoReflect()), err
	}
	inventory := func(method func(*fta.Archive, context.Context, fta.Watch) (fta.CollectSummary, error)) taskFunc {
		return func(ctx context.Context, a *fta.Archive, w fta.Watch) (slog.Value, error) {
			summary, err := method(a, ctx, w)
			return describe(wire.FromCollectSummary(summary).ProtoReflect()), err
		}
	}
	return slices.DeleteFunc([]scheduledTask{
		{name: "repair", every: cfg.RepairEvery.Duration, do: repair},
		{name: "scrub", every: cfg.ScrubEvery.Duration, do: scrub((*fta.Archive).Scrub), help: scrub((*fta.Archive).HelpScrub)},
		{name: "gc", every: cfg.GCEvery.Duration, do: collect},
		{name: "inventory", every: cfg.InventoryInterval(), do: inventory((*fta.Archive).Inventory), help: inventory((*fta.Archive).HelpInventory)},
	}, func(task scheduledTask) bool { return task.every == 0 })
}

func (s *server) runOnSchedule(ctx context.Context, task scheduledTask) {
	log := s.log.With("chore", task.name)
	for ctx.Err() == nil {
		poll := taskPoll
		if err := s.runIfDue(ctx, task, log); err != nil && ctx.Err() == nil {
			log.Error("upkeep failed", "error", err)
		} else if task.help != nil {
			poll = sharedTaskPoll
		}
		_ = pace.Sleep(ctx, min(task.every/4, poll)) // it fails only if ctx has ended
	}
}

func (s *server) runIfDue(ctx context.Context, task scheduledTask, log *slog.Logger) (err error) {
	watch := fta.Watch{OnEvent: func(e fta.Event) {
		if e.Err != nil {
			log.Warn(string(e.Kind), "path", e.Path, "error", e.Err)
		}
	}}
	var summary slog.Value
	var ran bool
	message := "upkeep done"
	run := func(a *fta.Archive, leads bool) (err error) {
		do := task.do
		if !leads {
			do, message = task.help, "upkeep helped"
		}
		summary, err = do(ctx, a, watch)
		return err
	}
	if task.help != nil {
		ran, err = s.mover.SharedChore(ctx, task.name, task.every, run)
	} else {
		ran, err = s.mover.Chore(ctx, task.name, task.every, func(a *fta.Archive) error { return run(a, true) })
	}
	if ran && err == nil {
		log.Info(message, "summary", summary)
	}
	return err
}
