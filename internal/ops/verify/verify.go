// Package verify checks the stored data of files, and compares an archived tree with a local one.
package verify

import (
	"bytes"
	"context"
	"errors"
	"hash"
	"iter"

	sha256 "github.com/minio/sha256-simd"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/extent"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/recall"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
)

// Archive is what a verify needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	Catalog() *catalog.Catalog
	Stripes() *stripeio.IO
	Tree() tree.View
	User() access.User
	Files() *posix.Agent
	Reader() recall.Reader
	CheckCurrent(context.Context, revision.Reach) error
}

// Options changes what Archive.Verify checks.
type Options struct {
	report.Watch
	// Exclude, Include and NoRecursion are as in Selection, and apply to both sides. With Against, they choose what a put of that path
	// would.
	Exclude, Include []string
	NoRecursion      bool
	// List yields more sources, which are taken literally. With Against it yields local paths instead, as for a put, and only those are
	// compared. They must lie in Against.
	List iter.Seq2[string, error]
	// OneFileSystem and FollowLinks are as for a put. They need Against.
	OneFileSystem, FollowLinks bool
	// Against is the local file or tree that the one source is a copy of. For a source that is a file, it can also be a directory
	// that holds nothing else. Archive.Verify then returns nil only if every local file that exists at the end of the call, and is
	// not excluded, is in the archive, and no directory above it there has a lifetime that has ended. Names, types, contents and
	// link targets are compared, and a file that is on one side only is a failure. Other attributes that differ are warnings.
	Against string
	// MinMargin, if set, fails each file that has data in a stripe which can lose fewer shards than this. Shards that are
	// damaged or out of reach count as lost already.
	MinMargin *int
	// NoGlob takes each source literally. Without it, a source that does not exist is tried as a glob.
	NoGlob bool
}

// Run reads the sources' data and parity, checks every checksum and tag, the parity and any stored SHA-256, and records the
// defects that it finds. Damage that the parity makes up for is an Event but no error.
func Run(ctx context.Context, a Archive, sources []string, opts Options) (report.Summary, error) {
	if opts.MinMargin != nil && *opts.MinMargin < 0 {
		return report.Summary{}, fault.Errorf(fault.Invalid, "a margin cannot be negative")
	} else if opts.Against == "" && (opts.OneFileSystem || opts.FollowLinks) {
		return report.Summary{}, fault.Errorf(fault.Invalid, "--one-file-system and -L concern local files, so they go with --against")
	}
	v := &verifier{archive: a, Options: opts, tally: report.NewTally(opts.Watch)}
	return v.tally.Result(ctx, v.run(ctx, sources))
}

// verifier is the state of one verify. It plans the files, and reads them through a recall.Pipeline, where it also measures their
// margins (margin.go). With Against, it takes a baseline of each local file while it plans (plan.go), compares contents and
// attributes as it reads (attrs.go), and finally checks both sides against the baselines (recheck.go).
type verifier struct {
	archive Archive
	Options
	tally   *report.Tally
	against *comparison // nil without Against
	low     lowMargins
}

func (v *verifier) run(ctx context.Context, named []string) error {
	sel := selection.Selection{Exclude: v.Exclude, Include: v.Include}
	if v.Against == "" {
		sel.Parents, sel.List, sel.NoRecursion = true, v.List, v.NoRecursion
	}
	all, err := v.archive.Tree().MatchSources(ctx, v.tally, named, sel, tree.Globbing{Never: v.NoGlob})
	if err != nil {
		return err
	}
	defer all.Close()
	if all.Len() == 0 && v.tally.Failures() == 0 && v.List != nil {
		return errEmptyList
	}
	files := tree.NewPlan()
	defer files.Close()
	if v.Against != "" {
		// The user must not delete local files on the word of an outdated catalog, so check it both before and after the comparison.
		if err := v.archive.CheckCurrent(ctx, revision.Few); err != nil {
			return err
		}
		if err := v.compare(ctx, all, files); err != nil {
			return err
		}
		return v.archive.CheckCurrent(ctx, revision.Few)
	}
	err = v.archive.Tree().WalkSources(ctx, v.tally, all, func(f tree.Planned, _ bool) error {
		if f.Entry.IsDir() {
			v.tally.Add(report.Summary{Dirs: 1})
			return nil
		}
		return files.Add(f)
	})
	if err != nil {
		return err
	}
	return v.read(ctx, files, posix.Dir{})
}

// compare is the rest of run with Against.
func (v *verifier) compare(ctx context.Context, all *selection.Sources, files *tree.Plan) (err error) {
	if all.Len() == 0 && v.tally.Failures() > 0 {
		return nil
	} else if all.Len() != 1 {
		return fault.Errorf(fault.Invalid, "--against compares one path, but there are %d", all.Len())
	}
	if v.against, err = newComparison(ctx, v.archive, v.tally, all, v.Options); err != nil {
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
	return v.against.recheck(ctx, files.Len())
}

// read checks the planned files, whose local copies, if any, are below root.
func (v *verifier) read(ctx context.Context, files *tree.Plan, root posix.Dir) error {
	v.tally.Meter().PublishTotal(files.DataSize())
	r := recall.Pipeline[*fileTask]{
		Reader: v.archive.Reader(), Tally: v.tally, Root: root, Thorough: true, FinishSmall: v.against.compareSmall, Report: v.report, OnRead: v.measure,
	}
	err := r.Run(ctx, recall.TasksOf(files, v.start))
	v.low.summarise(v.tally)
	return err
}

// start makes the task for a file. It runs on the pipeline's gathering goroutine, ahead of the reads.
func (v *verifier) start(f tree.Planned) *fileTask {
	t := &fileTask{File: recall.File{Planned: f, To: f.Entry.Size}}
	if f.Entry.SHA256 != nil {
		t.hash = sha256.New()
		t.hashed = extent.NewStreamer(t.hash, 0)
	}
	if v.against != nil && f.Flags&alreadyFailed == 0 {
		var first *baseline
		if first, t.Err = v.against.baselines.get(f.Local); first != nil {
			t.against, t.compare = v.against, localfs.NewComparer(first.stat())
			t.Small = recall.IsSmall(f.Entry)
		}
	}
	return t
}

func (v *verifier) report(tasks []*fileTask) error {
	for _, t := range tasks {
		if !t.Done {
			continue
		}
		if t.Err == nil && t.mismatch == nil {
			t.Err = v.judgeMargin(t)
		}
		switch {
		case t.Err != nil:
			v.tally.Fail(t.Path, t.Err)
		case t.mismatch != nil:
			if err := v.against.fail(t.Local, t.mismatch); err != nil {
				return err
			}
		case t.Flags&alreadyFailed == 0: // or else it has failed already
			if t.writing {
				v.tally.Warn(v.against.root.PathOf(t.Local), errors.New("a process has it open for writing, so it may yet change"))
			}
			if t.otherAttrs != nil {
				v.against.attrs.warn(v.tally, v.against.root.PathOf(t.Local), t.otherAttrs)
			}
			v.tally.Add(report.Summary{Bytes: t.Entry.Size - t.Entry.Holes})
			v.tally.Event(report.Event{Kind: report.EventDone, Path: t.Path, Size: t.Entry.Size})
		}
	}
	return nil
}

// fileTask checks one file's stored data, and compares it with the local copy if there is one. It goes on checking the stored data
// after the local copy has turned out to differ.
type fileTask struct {
	recall.File
	hash   hash.Hash
	hashed *extent.Streamer
	margin *margin // of its weakest stripe; nil if it has no data

	against    *comparison // nil if there is no local copy to compare
	compare    localfs.Comparer
	writing    bool // another process has the local copy open for writing
	mismatch   error
	otherAttrs error
}

// comparing reports whether there are local contents that have matched so far. Those of a small file are left to compareSmall.
func (t *fileTask) comparing() bool {
	return t.against != nil && !t.Small && t.mismatch == nil && t.Entry.Type() == posix.TypeFile
}

func (t *fileTask) Write(ctx context.Context, at *posix.Cursor, offset int64, spans [][]byte) error {
	if t.comparing() && t.compare.File() == nil {
		t.mismatch = t.open(at)
	}
	if t.comparing() {
		t.mismatch = t.compare.Write(ctx, offset, spans)
	}
	if t.hash != nil {
		return t.hashed.Write(ctx, offset, spans)
	}
	return ctx.Err()
}

func (t *fileTask) open(at *posix.Cursor) (err error) {
	if err := t.compare.Open(at, t.Local); err != nil {
		return err
	}
	t.writing, err = t.compare.File().BeingWritten(t.compare.Stat())
	return err
}

func (t *fileTask) Finish(ctx context.Context, at *posix.Cursor) error {
	if err := t.Write(ctx, at, t.To, nil); err != nil {
		return err
	}
	if t.hash != nil && !bytes.Equal(t.hash.Sum(nil), t.Entry.SHA256) {
		return fault.Errorf(fault.Lost, "its data does not have the SHA-256 that was stored with it")
	}
	if t.comparing() {
		t.mismatch = t.compare.Finish(ctx)
	}
	if t.against != nil && !t.Small && t.mismatch == nil {
		parent, name := pathname.Split(t.Local)
		var dir posix.Dir
		if dir, t.mismatch = at.Dir(parent); t.mismatch == nil {
			t.otherAttrs = t.against.compareAttrs(dir, name, t.Planned, t.compare.Stat())
		}
	}
	return ctx.Err()
}

// compareSmall compares some small files of one directory with their local copies. recheck finds out whether one changes meanwhile.
func (c *comparison) compareSmall(at *posix.Cursor, tasks []*fileTask) {
	dir, err := at.Dir(pathname.Parent(tasks[0].Local))
	names, stats, data := make([]string, len(tasks)), make([]posix.Stat, len(tasks)), make([][]byte, len(tasks))
	for i, t := range tasks {
		_, names[i] = pathname.Split(t.Local)
		stats[i], data[i], t.mismatch = t.compare.Stat(), t.Data, err
	}
	if err != nil {
		return
	}
	writing, errs := localfs.CompareAll(dir, names, stats, data)
	for i, t := range tasks {
		if t.writing, t.mismatch = writing[i], errs[i]; t.mismatch == nil {
			t.otherAttrs = c.compareAttrs(dir, names[i], t.Planned, stats[i])
		}
	}
}

func (t *fileTask) Release(*posix.Cursor) { t.compare.Release() }

// alreadyFailed marks a planned file whose local copy has been reported as different. Its stored data is still checked.
const alreadyFailed tree.Flags = 1
