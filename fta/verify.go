package fta

import (
	"bytes"
	"context"
	"errors"
	"hash"
	"time"

	sha256 "github.com/minio/sha256-simd"

	"nlda/internal/base/fault"
	"nlda/internal/core/extent"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/revision"
)

// VerifyOptions changes what Verify checks.
type VerifyOptions struct {
	report.Watch
	// Exclude is as in Selection, and applies to both sides. With Against, it leaves out what a put of that path would.
	Exclude []string
	// Against is the local file or tree that the one source is a copy of. For a source that is a file, it can also be a
	// directory that holds nothing else. Verify then returns nil only if all that is there at the end, less what is excluded, is in
	// the archive, and no lifetime has ended above it. Names, types, contents and link targets are compared, and a file that is on
	// one side only is a failure. Other attributes that differ are warnings.
	Against string
	// MinMargin, if set, fails each file that has data in a stripe which can lose fewer shards than this. Shards that are
	// damaged or out of reach count as lost already.
	MinMargin *int
	// NoGlob takes each source for a name, even if there is none such.
	NoGlob bool
}

// Verify reads the sources' data and parity, checks every checksum and tag, the parity and any stored SHA-256, and records the
// defects that it finds. Damage that the parity makes up for is an Event but no error.
func (a *Archive) Verify(ctx context.Context, sources []string, opts VerifyOptions) (report.Summary, error) {
	if opts.MinMargin != nil && *opts.MinMargin < 0 {
		return report.Summary{}, fault.Errorf(fault.Invalid, "a margin cannot be negative")
	}
	v := &verifier{Archive: a, VerifyOptions: opts, tally: report.NewTally(opts.Watch)}
	return v.tally.Result(ctx, v.run(ctx, sources))
}

// A verify plans the files, and reads them through the pipeline in recall.go, where it also measures their margins
// (verify_margin.go). With Against, it looks at each local file while it plans (verify_against.go), compares contents and
// attributes as it reads (verify_attrs.go), and last looks at both sides again (verify_recheck.go).
type verifier struct {
	*Archive
	VerifyOptions
	tally   *report.Tally
	against *comparison // nil without Against
	low     lowMargins
}

func (v *verifier) run(ctx context.Context, named []string) error {
	all, err := v.matchSources(ctx, v.tally, named, selection.Selection{Exclude: v.Exclude, Parents: v.Against == ""}, globbing{never: v.NoGlob})
	if err != nil {
		return err
	}
	defer all.Close()
	files := newPlan()
	defer files.close()
	if v.Against != "" {
		// A catalog that is about to be replaced is no reason to delete anything, so that is asked before and after.
		if err := v.guard.Check(ctx, revision.Few); err != nil {
			return err
		}
		if err := v.compare(ctx, all, files); err != nil {
			return err
		}
		return v.guard.Check(ctx, revision.Few)
	}
	err = v.walkSources(ctx, v.tally, all, func(f planned, _ bool) error {
		if f.entry.IsDir() {
			v.tally.Add(report.Summary{Dirs: 1})
			return nil
		}
		return files.add(f)
	})
	if err != nil {
		return err
	}
	return v.read(ctx, files, posix.Dir{})
}

// compare is the rest of run with Against.
func (v *verifier) compare(ctx context.Context, all *selection.Sources, files *plan) (err error) {
	if all.Len() == 0 && v.tally.Failures() > 0 {
		return nil
	} else if all.Len() != 1 {
		return fault.Errorf(fault.Invalid, "--against compares one path, but there are %d", all.Len())
	}
	if v.against, err = v.newComparison(ctx, v.tally, all, v.Against); err != nil {
		return err
	}
	defer v.against.close()
	if err := v.against.plan(ctx, all, files); err != nil {
		return err
	}
	if err := v.read(ctx, files, v.against.root.Dir); err != nil {
		return err
	}
	v.against.attrs.summarise(v.tally)
	return v.against.recheck(ctx, files.count)
}

// read checks the planned files, whose local copies, if any, are below root.
func (v *verifier) read(ctx context.Context, files *plan, root posix.Dir) error {
	v.tally.Meter().PublishTotal(files.bytes)
	r := recall[*verifyTask]{Archive: v.Archive, tally: v.tally, root: root, thorough: true, report: v.report, onRead: v.measure}
	err := r.run(ctx, tasksOf(files, v.start))
	v.low.summarise(v.tally)
	return err
}

// start runs ahead of the reads.
func (v *verifier) start(f planned) *verifyTask {
	t := &verifyTask{transfer: transfer{planned: f, to: f.entry.Size}}
	if f.entry.SHA256 != nil {
		t.hash = sha256.New()
		t.hashed = extent.NewStreamer(t.hash, 0)
	}
	if v.against != nil && f.flags&knownToDiffer == 0 {
		var first *look
		if first, t.err = v.against.looks.get(f.local); first != nil {
			t.against, t.compare.stat = v.against, first.stat()
		}
	}
	return t
}

func (v *verifier) report(tasks []*verifyTask) error {
	for _, t := range tasks {
		if !t.done {
			continue
		}
		if t.err == nil && t.mismatch == nil {
			t.err = v.judgeMargin(t)
		}
		switch {
		case t.err != nil:
			v.tally.Fail(t.path, t.err)
		case t.mismatch != nil:
			if err := v.against.fail(t.local, t.mismatch); err != nil {
				return err
			}
		case t.flags&knownToDiffer == 0: // or else it has failed already
			if t.writing {
				v.tally.Warn(v.against.root.pathOf(t.local), errors.New("a process has it open for writing, so it may yet change"))
			}
			if t.otherAttrs != nil {
				v.against.attrs.warn(v.tally, v.against.root.pathOf(t.local), t.otherAttrs)
			}
			v.tally.Add(report.Summary{Bytes: t.entry.Size - t.entry.Holes})
			v.tally.Event(report.Event{Kind: report.EventDone, Path: t.path, Size: t.entry.Size})
		}
	}
	return nil
}

// verifyTask goes on checking a file's stored data after the local copy has turned out to differ.
type verifyTask struct {
	transfer
	hash   hash.Hash
	hashed *extent.Streamer
	margin *margin // of its weakest stripe; nil if it has no data

	against    *comparison // nil if there is no local copy to compare
	compare    comparer
	writing    bool // another process has the local copy open for writing
	mismatch   error
	otherAttrs error
}

// comparing reports whether there are local contents that have matched so far.
func (t *verifyTask) comparing() bool {
	return t.against != nil && t.mismatch == nil && t.entry.Type() == posix.TypeFile
}

func (t *verifyTask) write(ctx context.Context, at *posix.Cursor, offset int64, spans [][]byte) error {
	if t.comparing() && t.compare.file == nil {
		t.mismatch = t.open(at)
	}
	if t.comparing() {
		t.mismatch = t.compare.write(ctx, offset, spans)
	}
	if t.hash != nil {
		return t.hashed.Write(ctx, offset, spans)
	}
	return ctx.Err()
}

func (t *verifyTask) open(at *posix.Cursor) error {
	if err := t.compare.open(at, t.local); err != nil {
		return err
	}
	// A write through a mapping moves the time stamps only if its page was clean, and syncing cleans the pages.
	if st := t.compare.stat; st.Size > smallFile || time.Since(st.CTime) < writebackTime {
		t.writing = t.compare.file.HasWriter()
	}
	if t.writing {
		return t.compare.file.SyncIfAble()
	}
	return nil
}

func (t *verifyTask) finish(ctx context.Context, at *posix.Cursor) error {
	if err := t.write(ctx, at, t.to, nil); err != nil {
		return err
	}
	if t.hash != nil && !bytes.Equal(t.hash.Sum(nil), t.entry.SHA256) {
		return fault.Errorf(fault.Lost, "its data does not have the SHA-256 that was stored with it")
	}
	if t.comparing() {
		t.mismatch = t.compare.finish(ctx)
	}
	if t.against != nil && t.mismatch == nil {
		parent, name := pathname.Split(t.local)
		var dir posix.Dir
		if dir, t.mismatch = at.Dir(parent); t.mismatch == nil {
			t.otherAttrs = t.against.compareAttrs(dir, name, t.planned, t.compare.stat)
		}
	}
	return ctx.Err()
}

func (t *verifyTask) release(*posix.Cursor) { t.compare.release() }
