package fta

import (
	"bytes"
	"context"
	"encoding/binary"
	"hash/fnv"
	"io/fs"
	"iter"
	"strings"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
)

// planned is an archived file that a call will work on.
type planned struct {
	node
	// local is its path below the root of the local side.
	local string
	flags planFlags
}

type planFlags uint8

const (
	inNewDir planFlags = 1 << iota // nothing can be in its way
	underACL                       // it would inherit an ACL
	onRootFS                       // it is on the same file system as the root
	knownToDiffer
	noLink // it gets a copy of its own
	isDest // the destination names it, and the root is the directory above
)

// plan holds any number of files, and returns them in the order in which their data lies in the stripes, with the
// names of one file side by side. That is what lets a recall read each stripe once.
type plan struct {
	sorter *spill.Sorter
	count  int64
	bytes  int64
}

func newPlan() *plan { return &plan{sorter: spill.NewSorter(spill.Budget)} }

func (p *plan) close() { p.sorter.Close() }

func (p *plan) add(f planned) error {
	tie := fnv.New64a()
	tie.Write([]byte(f.local))
	return p.addAt(tie.Sum(f.entry.Version[:len(f.entry.Version):len(f.entry.Version)]), f)
}

// addDeepestFirst is add for a plan of directories, which are finished after all that is in them.
func (p *plan) addDeepestFirst(f planned) error {
	depth := uint16(pathname.Depth("/" + f.local))
	return p.addAt(append(binary.BigEndian.AppendUint16(nil, ^depth), f.local...), f)
}

func (p *plan) addAt(key []byte, f planned) error {
	p.count++
	value := append(append(append([]byte{byte(f.flags)}, f.path...), 0), f.local...)
	value = append(value, 0)
	if f.entry != nil {
		p.bytes += f.entry.Size - f.entry.Holes
		value = append(value, f.entry.Marshal()...)
	}
	return p.sorter.Add(key, value)
}

func (p *plan) all() iter.Seq2[planned, error] {
	return func(yield func(planned, error) bool) {
		for value, err := range p.sorter.Values() {
			var f planned
			if err == nil {
				parts := bytes.SplitN(value[1:], []byte{0}, 3)
				f = planned{node{path: string(parts[0])}, string(parts[1]), planFlags(value[0])}
				if len(parts[2]) > 0 {
					f.entry, _, err = catalog.UnmarshalEntry(parts[2])
				}
			}
			if !yield(f, err) || err != nil {
				return
			}
		}
	}
}

// findSources expands the sources of a call that reads the archive. Those that match nothing go to the tally.
func (a *Archive) findSources(ctx context.Context, t *report.Tally, named []string, sel selection.Selection) (*selection.Sources, error) {
	return a.matchSources(ctx, t, named, sel, globbing{})
}

// matchSources is findSources with a choice of when the named sources are globs.
func (a *Archive) matchSources(ctx context.Context, t *report.Tally, named []string, sel selection.Selection, how globbing) (*selection.Sources, error) {
	all, err := selection.NewSources(sel)
	if err != nil {
		return nil, err
	}
	add := func(n node) error { return all.Add(n.path, n.entry.Name) }
	r := a.resolver()
	err = all.AddAll(named, func(p string, literal bool) error {
		if !literal {
			return a.each(ctx, t, []string{p}, how, add)
		}
		clean, err := pathname.Clean(p)
		if err != nil {
			return err
		}
		n, err := r.resolve(ctx, clean)
		if report.IsPathError(err) {
			t.FailSource(p, err)
			return nil
		} else if err != nil {
			return err
		}
		return add(n)
	})
	if err == nil {
		err = all.Check()
	}
	if err != nil {
		all.Close()
		return nil, err
	}
	return all, nil
}

// walkSources visits the sources and all below them that is not excluded, each with its path below the destination.
func (a *Archive) walkSources(ctx context.Context, t *report.Tally, all *selection.Sources, visit func(f planned, top bool) error) error {
	return a.walkSieved(ctx, t, all, selection.NewSieve(all.Excluder().Excludes), visit)
}

// walkSieved is WalkSources for a caller that judges by itself what is excluded.
func (a *Archive) walkSieved(ctx context.Context, t *report.Tally, all *selection.Sources, sieve *selection.Sieve, visit func(f planned, top bool) error) error {
	r := a.resolver()
	for src, err := range all.All() {
		if err != nil {
			return err
		}
		if src.Within != "" {
			continue
		}
		top, err := r.resolve(ctx, src.Path)
		if report.IsPathError(err) {
			t.FailSource(src.Path, err)
			continue
		}
		if err == nil {
			err = walker{a, t, false, func(n node) error {
				below := strings.TrimPrefix(n.path[len(top.path):], "/")
				if sieve.LeavesOut(top.path, below, n.entry.IsDir()) {
					return fs.SkipDir
				}
				if err := a.user.MayRead(n.entry); err != nil {
					t.Fail(n.path, err)
					return nil
				}
				return visit(planned{node: n, local: pathname.Join(src.Target, below)}, below == "")
			}}.walk(ctx, top)
		}
		if err != nil {
			return err
		}
	}
	return sieve.Verdict(t)
}
