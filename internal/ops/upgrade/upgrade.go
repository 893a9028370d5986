// Package upgrade converts a catalog to format 2, and makes that format's index.
package upgrade

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"nlda/internal/ops/snapshot"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/stripes/revision"
)

// Archive is what this package needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	snapshot.Archive
	CheckKeyring(context.Context) error
	CheckCurrent(context.Context, revision.Reach) error
	Acknowledge(ctx context.Context, reach revision.Reach, outcome error) error
}

// Options changes how Archive.Upgrade works.
type Options struct {
	report.Watch
	// Confirm, if set, is called before a catalog in format 1 is changed. An error from it ends the call with nothing done.
	Confirm func() error
}

// Summary says what Archive.Upgrade did.
type Summary struct {
	// From is the format that the archive was in, and Format the one that it is in now.
	From, Format int
	// Indexed says that the catalog's index had to be made.
	Indexed bool
}

// Run converts the archive to format 2, in place. It can run beside any other command, and be stopped and called again. From its first
// write on, release 1 refuses the archive. It moves no file data.
func Run(ctx context.Context, a Archive, opts Options) (s Summary, err error) {
	s, err = run(ctx, a, opts)
	s.Format = a.Catalog().Format()
	if errors.Is(err, fault.Lost) {
		err = report.WithMendHint(err)
	}
	return s, report.ExplainStop(ctx, err)
}

func run(ctx context.Context, a Archive, opts Options) (s Summary, err error) {
	err = a.CheckCurrent(ctx, revision.All)
	s.From = a.Catalog().Format()
	for _, check := range []func(context.Context) error{a.CheckKeyring, a.Catalog().CheckSettled} {
		if err == nil {
			err = check(ctx)
		}
	}
	if err == nil && s.From == 1 && opts.Confirm != nil {
		err = opts.Confirm()
	}
	if err == nil {
		err = a.Catalog().Upgrade(ctx)
	}
	// This comes before the long part, so that a backup in format 1 is outdated from now on.
	if err == nil {
		err = a.Acknowledge(ctx, revision.All, nil)
	}
	if err != nil {
		return s, err
	}
	state, err := a.Catalog().Index().State(ctx)
	if err != nil {
		return s, err
	}
	t := report.NewTally(opts.Watch)
	if s.Indexed = !state.Ready; s.Indexed {
		err = MakeIndex(ctx, a, t)
	}
	// Release 1 cannot read a snapshot of format 2, and so cannot make a catalog of its own from the shards either.
	if err == nil {
		if err := snapshot.Store(ctx, a, snapshot.IfChanged); err != nil && ctx.Err() == nil {
			t.Warn("", fmt.Errorf("%w: the next gc tries again", err))
		}
	}
	return s, a.Acknowledge(ctx, revision.Few, cmp.Or(err, ctx.Err()))
}

// MakeIndex makes the index of a catalog in format 2, and takes its census.
func MakeIndex(ctx context.Context, a Archive, t *report.Tally) error {
	if err := a.Catalog().Reindex(ctx, a.Census(), func(done int) { t.Meter().AddFiles(int64(done)) }); err != nil {
		return err
	}
	_, err := a.Census().Refresh(ctx, a.LeaseTerm())
	return err
}
