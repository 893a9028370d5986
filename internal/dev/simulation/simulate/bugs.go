package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"nlda/internal/dev/simulation/plan"
	"nlda/internal/dev/simulation/steady"
)

// plantedBug is a change to the archive's source that the simulation must notice.
type plantedBug struct {
	name  string
	edits []steady.Edit
}

func edit(file, old, with string) steady.Edit {
	return steady.Edit{File: "internal/" + file, Old: old, New: with}
}

// gcTrustsAnOldCatalog makes gc as it was in release 1: it asked the disks for no notes, and deleted every copy that its catalog did
// not name.
var gcTrustsAnOldCatalog = []steady.Edit{
	edit("ops/gc/gc.go", "c.archive.CheckCurrent(ctx, revision.All); err != nil", "ctx.Err(); err != nil"),
	edit("ops/gc/full.go", "if unknown > 0 {", "if false {"),
	edit("ops/gc/free.go", "err = c.archive.Acknowledge(ctx, revision.All, nil)", "_ = c.archive.Acknowledge(ctx, revision.All, nil)"),
	edit("ops/gc/free.go", "just asked\n\t\tif err := c.archive.CheckCurrent(ctx, revision.Few)", "just asked\n\t\tif err := ctx.Err()"),
	edit("ops/gc/free.go", "fresh.\n\t\tif err := c.archive.CheckCurrent(ctx, revision.Few)", "fresh.\n\t\tif err := ctx.Err()"),
	edit("ops/gc/free.go", "c.archive.Stripes().Seen(ctx, record, index)", "true"),
}

var plantedBugs = []plantedBug{
	{"release-1-gc-trusts-an-old-catalog", gcTrustsAnOldCatalog},
	{"release-1-rebuild-revives-a-killed-put", []steady.Edit{
		edit("ops/gc/expire.go", "if !destroying && !c.EmptyTrash {", "if true {"),
	}},
	{"release-1-rebuild-revives-from-a-returned-disk", []steady.Edit{
		edit("ops/gc/free.go", "all && !c.mayBeHidden(h.Record) && !c.mayStillBeWritten(h.Record)", "all && !c.mayStillBeWritten(h.Record)"),
		edit("ops/gc/free.go", "!= nil && c.disks.Holder(shard).State != store.Lost {", "!= nil && false {"),
	}},
	{"release-1-rebuild-orders-by-the-clock", []steady.Edit{
		edit("ops/put/commit.go", "b.SetPosition(cmp.Or(p.position, state.Next()))", "_ = state"),
	}},
	{"a-source-is-removed-without-a-last-look", []steady.Edit{
		edit("core/localfs/remove.go", "(!st.Same(now) || now.Mode != st.Mode)", "now.Mode != st.Mode"),
	}},
	{"a-source-is-removed-under-a-writer", []steady.Edit{
		edit("core/localfs/remove.go", "file.Release(); writing {", "file.Release(); writing && false {"),
	}},
	{"no-fence-before-a-stray-is-deleted", []steady.Edit{
		edit("ops/gc/free.go", "{ s.Fence++; return true }", "{ return false }"),
	}},
	{"no-compare-and-swap-of-a-stripe", []steady.Edit{
		edit("catalog/stripetable/stripetable.go", "If:        []store.Row{{Key: s.ID[:], Value: s.stored}},", ""),
	}},
	{"no-compare-and-swap-of-a-directory", []steady.Edit{
		edit("catalog/bucket.go", "If:        []store.Row{{Key: headKey, Value: b.stored}},", ""),
	}},
	{"a-move-repeats-a-step", []steady.Edit{
		edit("catalog/move.go", "b.head.Step >= number || b.head.State == closed", "b.head.State == closed"),
	}},
	{"gc-forgets-the-trash", []steady.Edit{
		edit("ops/gc/expire.go", "(c.EmptyTrash && !c.emptied || c.isOldEnough(time.Unix(0, e.Trashed)))", "!e.IsDir()"),
	}},
	{"a-put-hides-a-failed-commit", []steady.Edit{
		edit("ops/put/commit.go", "p.commitInDoubt = true\n\t\treturn err", "p.commitInDoubt = true"),
	}},
	{"a-key-in-use-is-retired", []steady.Edit{
		edit("ops/keys/keys.go", "k.ID == id && k.Stripes+k.Rows > 0", "false"),
	}},
	{"index-misses-a-move", []steady.Edit{
		edit("catalog/intent.go", "if all || !indexed && !n.mustBeLive {", "if all || !n.mustBeLive {"),
	}},
	{"index-misses-a-release", []steady.Edit{
		edit("catalog/settle.go", "append(released.Released, in.Released...)", "nil"),
	}},
	{"index-misses-a-killed-writer", []steady.Edit{
		edit("catalog/settle.go", "{ return c.settle(ctx, intents) })", "{ return nil })"),
	}},
	{"index-counts-a-change-that-was-not-made", []steady.Edit{
		edit("catalog/stripetable/changes.go", "c.Made = values[1] != nil", "c.Made = true"),
	}},
	{"index-of-an-upgrade-lacks-the-trash", []steady.Edit{
		edit("catalog/reindex.go", "range c.Contents(ctx, dir) {", "range c.Entries(ctx, dir) {"),
	}},
	{"index-snapshot-keeps-a-destroyed-name", []steady.Edit{
		edit("ops/snapshot/replay.go", "page = page[:nameStart]", "_ = nameStart"),
	}},
	{"an-open-file-is-not-followed", []steady.Edit{
		edit("ops/vfs/read.go", "case now.Entry.Origin == file.Entry.Origin &&", "case"),
	}},
	{"a-private-file-can-be-read", []steady.Edit{
		edit("core/access/user.go", "return u.May(e, posix.Read)", "return nil"),
	}},
}

// findTime is how long a search may take to find a planted bug.
const findTime = time.Minute

// findPlantedBugs plants each bug whose name has a prefix, and searches for it from seed 1 on. sound is the worker without any.
func findPlantedBugs(ctx context.Context, sound, prefix string) error {
	dir, err := os.MkdirTemp("", "fta-simulate-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	var tried, missed []string
	for _, bug := range plantedBugs {
		if !strings.HasPrefix(bug.name, prefix) {
			continue
		}
		found, err := bug.find(ctx, sound, dir)
		if err != nil {
			return fmt.Errorf("%s: %w", bug.name, err)
		}
		tried = append(tried, bug.name)
		if !found {
			missed = append(missed, bug.name)
		}
	}
	if len(tried) == 0 {
		return fmt.Errorf("no planted bug has a name that starts with %q", prefix)
	} else if len(missed) > 0 {
		return fmt.Errorf("%d of %d planted bugs were missed: %s", len(missed), len(tried), strings.Join(missed, ", "))
	}
	return nil
}

// find builds a worker with the bug in dir, searches, and prints the outcome.
func (b plantedBug) find(ctx context.Context, sound, dir string) (bool, error) {
	program, err := buildWorker(ctx, dir, b.edits...)
	if err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, findTime)
	defer cancel()
	failing := make(chan plan.Plan, *workers)
	s := search{program: program, workers: *workers, first: 1, failures: 1, steps: stepsInPlan}
	s.found = func(_ *worker, p plan.Plan, _ plan.Result) { failing <- p }
	t, err := s.run(ctx)
	if err != nil || t.failures == 0 {
		fmt.Printf("%-48s MISSED in %d runs\n", b.name, t.runs)
		return false, err
	}
	p, with, without := <-failing, &worker{program: program}, &worker{program: sound}
	defer with.stop()
	defer without.stop()
	planted, plantedErr := with.run(p)
	control, controlErr := without.run(p)
	if err := errors.Join(plantedErr, controlErr); err != nil {
		return false, err
	} else if planted.Failure == "" || control.Failure != "" {
		return false, fmt.Errorf("seed %d must fail with the bug and only with it, but gives %q and %q", p.Site.Seed, planted.Failure, control.Failure)
	}
	fmt.Printf("%-48s found in %4.1f s, by seed %d: %.90s\n", b.name, t.took.Seconds(), p.Site.Seed, planted.Failure)
	return true, nil
}
