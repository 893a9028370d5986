package fta

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash"
	"io/fs"
	"strings"

	sha256 "github.com/minio/sha256-simd"

	"nlda/internal/fault"
	"nlda/internal/posix"
)

// VerifyOptions changes what Verify checks.
type VerifyOptions struct {
	Watch
	// Exclude is as in Selection, and applies to both sides.
	Exclude []string
	// Against is the local file or tree that the one source is a copy of. For a source that is a file, it can also
	// be the directory that holds it. Names, types, contents and link targets are compared, and a file that is on
	// one side only is a failure; other attributes are not compared.
	Against string
}

// Verify reads the sources' data and parity, checks every checksum and tag, the parity and any stored SHA-256, and records the
// defects that it finds. Damage that the parity makes up for is an Event but no error.
func (a *Archive) Verify(ctx context.Context, sources []string, opts VerifyOptions) (Summary, error) {
	v := &verifier{Archive: a, VerifyOptions: opts, tally: newTally(opts.Watch)}
	return v.tally.result(ctx, v.run(ctx, sources))
}

type verifier struct {
	*Archive
	VerifyOptions
	tally   *tally
	against *localRoot // nil without Against
}

func (v *verifier) run(ctx context.Context, named []string) error {
	all, err := v.findSources(ctx, v.tally, named, Selection{Exclude: v.Exclude, Parents: v.Against == ""})
	if err != nil {
		return err
	}
	defer all.close()
	if v.Against != "" && all.count > 1 {
		return fault.Errorf(fault.Invalid, "--against compares one path, but there are %d", all.count)
	}
	files := newPlan()
	defer files.close()
	defer func() { v.against.close() }()

	var top planned
	err = v.walkSources(ctx, v.tally, all, func(f planned, isTop bool) error {
		if v.Against != "" {
			if isTop {
				top = f
				if err := v.openLocal(f); err != nil {
					return err
				}
			}
			f.local = join(v.against.name, strings.TrimPrefix(f.local[len(top.local):], "/"))
		}
		if !f.entry.IsDir() {
			return files.add(f)
		}
		v.tally.count(func(s *Summary) { s.Dirs++ })
		if v.against == nil || v.user.may(f.entry, toList) != nil {
			return nil //nolint:nilerr // the walk tells of that
		}
		return v.findUnarchived(ctx, f, all.exclude)
	})
	if err != nil {
		return err
	}

	v.tally.meter.setTotal(files.bytes)
	r := recall[*verifyTask]{Archive: v.Archive, tally: v.tally, thorough: true, report: v.report}
	if v.against != nil {
		r.root = v.against.Dir
	}
	return r.run(ctx, tasksOf(files, v.start))
}

func (v *verifier) openLocal(top planned) (err error) {
	dir, name := v.Against, ""
	if !top.entry.IsDir() {
		name = top.entry.Name
		if st, err := v.agent.Lstat(dir); err != nil || st.Type() != posix.TypeDir {
			dir, name = splitLocal(dir)
		}
	}
	if v.against, err = v.openLocalRoot(dir, name); err != nil {
		return fmt.Errorf("%s: %w", v.Against, err)
	}
	return nil
}

// findUnarchived fails each file in a local directory that the archived one lacks.
func (v *verifier) findUnarchived(ctx context.Context, f planned, exclude excluder) error {
	at, err := v.against.cursor.Dir(f.local)
	if err == nil {
		at, err = at.Sub(".") // to list it from the start
	}
	if err != nil {
		v.tally.fail(v.against.pathOf(f.local), fmt.Errorf("the archive has a directory here: %w", err))
		return fs.SkipDir
	}
	defer at.Release()
	for {
		names, err := at.Names(namesAtOnce)
		if err != nil {
			v.tally.fail(v.against.pathOf(f.local), err)
		}
		if len(names) == 0 || err != nil {
			return nil
		}
		found, err := v.catalog.Lookup(ctx, f.entry.Dir, names...)
		if errors.Is(err, fault.Lost) {
			v.tally.fail(f.path, err)
			return nil
		} else if err != nil {
			return err
		}
		for i, name := range names {
			if found[i].Entry != nil {
				continue
			}
			local := join(f.local, name)
			switch st, err := at.Lstat(name); {
			case exclude.excludes(join(f.path, name), local, st.Type() == posix.TypeDir):
			case err == nil && st.Special():
				v.tally.warn(v.against.pathOf(local), errSpecial(st))
			case f.local == "" && name == f.entry.Name:
				v.tally.fail(v.against.pathOf(local), errors.New("it is not in the archive: did you mean it, rather than its parent, for --against?"))
			default:
				v.tally.fail(v.against.pathOf(local), errors.New("it is not in the archive"))
			}
		}
	}
}

// start runs ahead of the reads, and settles what needs no data.
func (v *verifier) start(f planned) *verifyTask {
	t := &verifyTask{transfer: transfer{planned: f, to: f.entry.Size}}
	if f.entry.SHA256 != nil {
		t.hash = sha256.New()
		t.hashed.w = t.hash
	}
	if v.against != nil {
		var there found
		if there, t.mismatch = v.against.find(f.local); t.mismatch == nil {
			t.mismatch = there.differs(f.entry)
		}
		t.comparing, t.compare.stat = f.entry.Type() == posix.TypeFile, there.stat
	}
	return t
}

func (v *verifier) report(tasks []*verifyTask) error {
	for _, t := range tasks {
		switch {
		case !t.done:
		case t.err != nil:
			v.tally.fail(t.path, t.err)
		case t.mismatch != nil:
			v.tally.fail(v.against.pathOf(t.local), t.mismatch)
		default:
			v.tally.count(func(s *Summary) { s.Bytes += t.entry.Size - t.entry.Holes })
			v.tally.event(Event{Kind: EventDone, Path: t.path, Size: t.entry.Size})
		}
	}
	return nil
}

// verifyTask goes on checking a file's stored data after the local copy has turned out to differ.
type verifyTask struct {
	transfer
	hash      hash.Hash
	hashed    streamer
	comparing bool
	compare   comparer
	mismatch  error
}

func (t *verifyTask) write(ctx context.Context, at *posix.Cursor, offset int64, spans [][]byte) error {
	if t.comparing && t.mismatch == nil {
		if t.mismatch = t.compare.open(at, t.local); t.mismatch == nil {
			t.mismatch = t.compare.write(ctx, offset, spans)
		}
	}
	if t.hash != nil {
		return t.hashed.write(ctx, offset, spans)
	}
	return ctx.Err()
}

func (t *verifyTask) finish(ctx context.Context, at *posix.Cursor) error {
	if err := t.write(ctx, at, t.to, nil); err != nil {
		return err
	}
	if t.hash != nil && !bytes.Equal(t.hash.Sum(nil), t.entry.SHA256) {
		return fault.Errorf(fault.Lost, "its data does not have the SHA-256 that was stored with it")
	}
	if t.comparing && t.mismatch == nil {
		t.mismatch = t.compare.finish(ctx)
	}
	return ctx.Err()
}

func (t *verifyTask) release(*posix.Cursor) { t.compare.release() }
