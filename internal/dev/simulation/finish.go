package simulation

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"nlda/internal/core/handle"
	"nlda/internal/dev/simulation/model"
	"nlda/internal/dev/simulation/plan"
	"nlda/internal/dev/simulation/steady"
	"nlda/internal/host/config"
	"nlda/internal/ops/check"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/health"
	"nlda/internal/ops/verify"
	"nlda/internal/store"
)

// deadline is how long all that is under way may take once the faults are over.
const deadline = 5 * time.Minute

// firstEndingID is above the ID of any step in a plan.
const firstEndingID = 10_000

// ending is the part of a run after its last step. Nothing fails it any more, so each of its commands must succeed.
type ending struct {
	*site
	commands int
}

func (s *site) finish() {
	e := &ending{site: s}
	stages := []func() error{e.calmDown, e.cureCatalog, e.restoreDisks, e.cureCatalog, e.removeUnreadable, e.storeOneMore, e.collectAll, e.rebuild}
	if s.plan.Site.Seed%4 == 0 { // some runs also rebuild while all of the garbage is still there
		stages = slices.Insert(stages, 2, e.rebuild)
	}
	for _, stage := range stages {
		failed := false
		s.locked(func() { failed = s.result.Failure != "" })
		if failed {
			break
		}
		s.fail(stage())
	}
	s.endDaemons()
}

func (e *ending) next(step plan.Step) *command {
	e.commands++
	step.ID = firstEndingID + e.commands
	return e.newCommand(step)
}

// perform performs a step that must succeed.
func (e *ending) perform(step plan.Step) error {
	c := e.next(step)
	c.perform()
	if c.err != nil {
		return fmt.Errorf("refused: %s, with no fault left: %w", c.Op, c.err)
	}
	return nil
}

// do runs an admin's command that must succeed, and that the model need not know of.
func (e *ending) do(what plan.Op, do work) error {
	if err := e.next(plan.Step{Op: what}).fromConsole(do); err != nil {
		return fmt.Errorf("refused: %s, with no fault left: %w", what, err)
	}
	return nil
}

func (e *ending) await(group *sync.WaitGroup, what string) error {
	done := make(chan struct{})
	go func() {
		group.Wait()
		close(done)
	}()
	select {
	case <-done:
		return nil
	case <-time.After(deadline):
	}
	var names []string
	e.locked(func() {
		for c := range e.running {
			names = append(names, c.name)
		}
	})
	slices.Sort(names)
	return fmt.Errorf("stuck: %s have not ended %s after the last fault: %v", what, deadline, names)
}

// calmDown ends all faults, and waits for every command to end.
func (e *ending) calmDown() error {
	e.locked(func() {
		e.calm = true
		for _, h := range e.hosts {
			h.clock.Skew = 0
		}
		e.model.Update()
	})
	e.nextStep()
	helper := e.next(plan.Step{Op: "calm"})
	if err := helper.disksWell(); err != nil {
		return err
	}
	// The last of the key changes and moves may not have ended yet.
	e.site.commands.Go(func() {
		for busy := true; busy; {
			e.fail(helper.shareKeys())
			e.locked(func() { busy = len(e.running) > len(e.halfMoved) })
			if busy {
				time.Sleep(leaseTerm / 4)
			}
		}
		_ = helper.fromConsole(func(context.Context, *handle.Handle) error { return nil }) // opening finishes a move
		close(e.calmed)
	})
	if err := e.await(&e.site.commands, "some commands"); err != nil {
		return err
	}
	e.endDaemons()
	return errors.Join(e.await(&e.daemons, "the daemons"), helper.shareKeys())
}

// cureCatalog merges what commands have stored through an old catalog since the last recovery, if they have.
func (e *ending) cureCatalog() error {
	if !e.hasRecovered() {
		return nil
	}
	c := e.next(plan.Step{Op: "cure"})
	if is, _ := c.diagnose(); is != sound {
		e.locked(func() { e.running[c] = true })
		defer e.locked(func() { delete(e.running, c) })
		if err := c.mishap((*model.Model).Rebuild, func() error { return nil }); err != nil {
			return err
		}
		e.locked(func() { c.call.End(false) })
	}
	return nil
}

func (s *site) hasRecovered() (has bool) {
	s.locked(func() { has = s.model.Recovered() })
	return has
}

// restoreDisks puts every disk back in use that is not destroyed.
func (e *ending) restoreDisks() error {
	e.locked(func() { maps.DeleteFunc(e.disks.lost, func(disk int, _ bool) bool { return !e.disks.destroyed[disk] }) })
	if err := e.perform(plan.Step{Op: plan.DisksWell}); err != nil {
		return err
	}
	return e.do(plan.Return, func(ctx context.Context, a *handle.Handle) error {
		brief, err := health.ReadBrief(ctx, a)
		var marked []string
		for _, d := range brief.Disks {
			if d.Draining || d.State == health.DiskLost {
				marked = append(marked, d.ID)
			}
		}
		if err == nil && len(marked) > 0 {
			err = health.ReturnDisks(ctx, a, marked)
		}
		return errors.Join(err, e.declareLosses(ctx, a))
	})
}

// removeUnreadable audits the archive. It then removes the files that a recovery has brought back without their data. Those were never acknowledged, or had
// been destroyed.
func (e *ending) removeUnreadable() error {
	c := e.next(plan.Step{Op: plan.Audit})
	items, err := c.readEverything()
	if err != nil {
		return fmt.Errorf("refused: an audit, with no fault left: %w", err)
	}
	e.locked(func() { c.call.End(false) })
	for _, it := range items {
		var remnant bool
		e.locked(func() { remnant = it.Err == nil && !it.Trashed && e.model.MayBeRemnant(it.File) })
		if remnant { // its own bytes may lie in the one shard that is left of its stripe
			it.Err = e.do(plan.Verify, func(ctx context.Context, a *handle.Handle) error {
				return dropResult(verify.Run(ctx, a, []string{it.Path}, verify.Options{NoGlob: true, MinMargin: new(0)}))
			})
		}
		if it.Err != nil && !it.Trashed && model.IsFile(it.Path) {
			err = errors.Join(err, e.perform(plan.Step{Op: plan.Remove, Path: it.Path}))
		} else if it.Err != nil && !it.Trashed {
			err = errors.Join(err, e.do(plan.Remove, func(ctx context.Context, a *handle.Handle) error {
				return dropResult(edit.Remove(ctx, a, []string{it.Path}, edit.RemoveOptions{}))
			}))
		}
	}
	return err
}

func (e *ending) storeOneMore() error {
	file := model.File(1000)
	isUsed := func(s plan.Step) bool {
		return slices.ContainsFunc(s.Files, func(f plan.Local) bool { return f.File == file })
	}
	for slices.ContainsFunc(e.plan.Steps, isUsed) {
		file++
	}
	top := model.Tops[0]
	if err := e.perform(plan.Step{Op: plan.Quota, Path: top}); err != nil {
		return err
	}
	return e.perform(plan.Step{Op: plan.Pipe, User: 1, Path: top, Files: []plan.Local{{Name: model.Names[0], File: file}}})
}

// collectAll checks that a repair and a gc leave sound stripes, and nothing else.
func (e *ending) collectAll() error {
	steady.Skip(2*trashTime + time.Hour) // past every lifetime
	var last gc.Summary
	// Deleting unclaimed shards takes a full gc, which would hide what the index has missed. So that is left to the very end.
	opts := gc.Options{EmptyTrash: true, TrustClock: true, Inventory: e.plan.Site.Large}
	collect := func() error {
		c := e.next(plan.Step{Op: plan.Collect})
		c.begin(func(m *model.Model) *model.Call { return m.Collect(true) })
		defer e.locked(func() { c.call.End(false) })
		return c.acknowledge(e.do(plan.Collect, func(ctx context.Context, a *handle.Handle) (err error) {
			opts.Watch, opts.Unclaimed = c.watch(), opts.Unclaimed || !a.Catalog().Indexed()
			last, err = gc.Collect(ctx, a, opts)
			return err
		}))
	}
	heal := func() error { return e.perform(plan.Step{Op: plan.Heal}) }
	audit := func() error { return e.perform(plan.Step{Op: plan.Audit}) }
	landsLate := e.plan.Site.Hedge
	e.locked(func() { landsLate = landsLate || e.result.Counts[string(plan.Late)] > 0 })
	noGarbage := func() error {
		for repacks := 0; ; repacks++ {
			switch err := e.checkNoGarbage(); {
			case errors.Is(err, errUnclaimed) && !opts.Unclaimed:
				opts.Unclaimed = true
			case err != nil && landsLate && !opts.Inventory: // a write that was given up may have landed after the last inventory
				opts.Inventory = true
			case err == nil || last.Repacked == 0 || repacks >= 3:
				return err
			}
			// A repacked file gets a new recovery record, and the stripe that had only its old one is left to the next gc.
			if err := collect(); err != nil {
				return err
			}
		}
	}
	// The first gc moves the directories whose lifetimes have ended to the trash.
	for _, stage := range []func() error{collect, heal, e.forgetDestroyedDisks, collect, noGarbage, audit} {
		if err := stage(); err != nil {
			return err
		}
	}
	return nil
}

// forgetDestroyedDisks takes the destroyed disks out of the config.
func (e *ending) forgetDestroyedDisks() error {
	cfg, err := e.loadConfig(e.console)
	if err != nil || len(e.disks.lost) == 0 {
		return err
	}
	cfg.Disks = slices.DeleteFunc(slices.Clone(cfg.Disks), func(d config.Disk) bool {
		return slices.ContainsFunc(slices.Collect(maps.Keys(e.disks.lost)), func(disk int) bool { return d.ID == string(e.Hardware.DiskID(disk)) })
	})
	clear(e.disks.lost)
	clear(e.disks.down)
	return e.writeConfig(cfg)
}

var errUnclaimed = errors.New("garbage: after gc there are unclaimed shards")

func (e *ending) checkNoGarbage() error {
	var found check.Summary
	var status health.Status
	var stored int64
	err := e.do(plan.Check, func(ctx context.Context, a *handle.Handle) (err error) {
		if found, err = check.Restart(ctx, a, e.next(plan.Step{Op: plan.Check}).watch()); err != nil {
			return err
		}
		status, err = health.ReadFreshStatus(ctx, a)
		for _, d := range status.Disks {
			for shard, listErr := range a.Stripes().Shards.List(ctx, store.DiskID(d.ID)) {
				stored, err = stored+shard.Size, errors.Join(err, listErr)
			}
		}
		return err
	})
	// A shard that has no record and a retired key might hold files, so gc keeps it and check does not count it.
	var mayHaveUnknown bool
	e.locked(func() { mayHaveUnknown = len(e.keys.retired) > 0 && e.model.Recovered() })
	switch unknown := stored - status.StoredBytes - found.UnclaimedBytes; {
	case err != nil:
		return err
	case found.GarbageBytes+status.Unfinished > 0 || unknown < 0 || unknown > 0 && !mayHaveUnknown:
		return fmt.Errorf("garbage: after gc the disks have %d bytes and live stripes %d; %d stripes are unfinished; check found %+v",
			stored, status.StoredBytes, status.Unfinished, found)
	case found.UnclaimedBytes > 0:
		return fmt.Errorf("%w: %+v", errUnclaimed, found)
	case found.DamagedShards > 0 || status.Defects[0] != status.Stripes:
		return fmt.Errorf("defects: after a repair the stripes have %v, and check found %+v", status.Defects, found)
	}
	return nil
}

func (e *ending) rebuild() error {
	return e.perform(plan.Step{Op: plan.LoseCatalog})
}
