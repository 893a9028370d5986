package put

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/scan"
	"nlda/internal/host/posix"
)

// staleAfter is how long a look at a file is believed. The scan can be hours ahead, and a loaded file can wait as long behind a large one.
const staleAfter = 2 * time.Second

// run is some files of one directory that are loaded together.
type run struct {
	items []*item
	// seen is when they were last looked at.
	seen time.Time
}

// load makes the entries of a run's files, and loads those that will probably be stored.
func (p *putter) load(r *run) {
	began := time.Now()
	p.reload(p.loadWanted(r.items))
	if slices.ContainsFunc(r.items, func(it *item) bool { return it.err == nil && !it.loaded }) {
		p.refresh(r)
	} else {
		r.seen = began
	}
}

// refresh looks at a run's files again if that was last done long ago, and loads those that have changed.
func (p *putter) refresh(r *run) {
	if time.Since(r.seen) < staleAfter || p.planner != nil {
		return
	}
	r.seen = time.Now()
	var moved []*item
	for i, now := range r.items[0].local.LstatAll(namesOf(r.items)) {
		if it := r.items[i]; it.err == nil && (now.Err != nil || !it.stat.Same(now.Stat)) {
			moved = append(moved, it)
		}
	}
	p.reload(moved)
}

// reload starts again with some files of one directory that have changed since they were looked at.
func (p *putter) reload(moved []*item) {
	if len(moved) == 0 {
		return
	}
	for i, now := range moved[0].local.LstatAfresh(namesOf(moved), posix.Listing{}) {
		it := moved[i]
		it.release()
		p.tally.Meter().AdjustTotal(scan.EstimatedBytes(now.Stat) - it.estimatedBytes())
		it.moved = it.moved || !now.MTime.Equal(it.stat.MTime)
		it.stat, it.err, it.loaded = now.Stat, now.Err, false
	}
	p.loadWanted(moved)
}

// loadWanted returns the items whose files were no longer as their stats say when they were opened.
func (p *putter) loadWanted(items []*item) (moved []*item) {
	var small, large []*item
	for _, it := range items {
		switch {
		case !p.wants(it) || !p.DryRun && !it.bringOnline():
		case it.entry.Type() != posix.TypeFile:
			it.err = it.load()
		case it.stat.Size <= posix.MaxSmall && !p.DryRun:
			small = append(small, it)
		default:
			large = append(large, it)
		}
	}
	stats := make([]posix.Stat, len(small))
	for i, it := range small {
		stats[i] = it.stat
	}
	for _, it := range slices.Concat(small, large) {
		it.stat.Settle()
	}
	local := items[0].local
	for i, read := range local.ReadAll(namesOf(small), stats, posix.ToStore) {
		it := small[i]
		if it.err = it.takeContents(read); read.Err == nil && !it.stat.Same(read.Before) {
			moved = append(moved, it)
		}
	}
	for i, opened := range local.OpenAll(namesOf(large)) {
		it := large[i]
		if it.err = it.takeFile(opened); opened.Err == nil && !it.stat.Same(opened.Stat) {
			moved = append(moved, it)
		} else if it.err == nil && !p.DryRun {
			it.data.MayHaveHoles() // while many files wait together
		}
	}
	return moved
}

// bringOnline has a file fetched from tape if it may be there, and describes it anew. It reports whether the item is still sound.
func (it *item) bringOnline() bool {
	if !it.stat.MayBeOffline() {
		return true
	}
	now, err := it.local.BringOnline(it.name, it.stat)
	if it.err = err; err == nil && now.Inode != it.stat.Inode {
		it.err = errChanged
	} else if err == nil {
		it.stat = now
		it.describe(it.entry.Name)
	}
	return it.err == nil
}

func namesOf(items []*item) []string {
	names := make([]string, len(items))
	for i, it := range items {
		names[i] = it.name
	}
	return names
}

// wants makes an item's entry and checks it. It reports whether the file is to be loaded.
func (p *putter) wants(it *item) bool {
	if it.err == nil && (it.stat.Special() || it.stat.Type() == posix.TypeDir) { // it was something else when it was first seen
		it.err = errChanged
	}
	if it.check() != nil || p.unchanged(it, it.found.Entry) || p.keeps(it) {
		return false
	}
	it.err = it.dir.mayPut(it.found.Entry)
	return it.err == nil && p.planner == nil && !p.isAlike(it)
}

// load completes the item's entry, except for the data. It opens a regular file, and reads a link's target and the extended
// attributes.
func (it *item) load() (err error) {
	if it.loaded {
		return nil
	}
	it.loaded = true
	it.stat.Settle()
	if it.entry.Type() == posix.TypeFile {
		return it.takeFile(it.local.OpenAll([]string{it.name})[0])
	}
	if it.entry.Type() == posix.TypeSymlink {
		it.entry.Target, err = it.local.Readlink(it.name)
		if err != nil || it.entry.Target == "" {
			return cmp.Or(err, errors.New("the link has no target"))
		}
	}
	if err := it.takeXattrs(it.local.Child(it.name).Xattrs()); err != nil {
		return err
	}
	now, err := it.local.Lstat(it.name)
	if err == nil && !it.stat.Same(now) {
		err = errChanged
	}
	return err
}

// takeFile gives the item its open file.
func (it *item) takeFile(opened posix.Opened) error {
	if opened.Err != nil {
		return opened.Err
	}
	file := opened.File
	it.file, it.data = &file, file.DataMap(it.stat)
	file.DropCache(it.stat)
	writing, _ := file.BeingWritten(it.stat) // a failed write concerns the process that made it, not this put
	return it.complete(opened.Xattrs, writing)
}

// takeContents gives the item all of its file's data, in place of an open file.
func (it *item) takeContents(read posix.Contents) error {
	if read.Err != nil {
		return read.Err
	}
	it.contents, it.data = read.Data, posix.DataMapOf(read.Data, it.stat)
	if err := it.checkAfter(read.After, len(read.Data) > 0); err != nil {
		return err
	} else if int64(len(read.Data)) < it.stat.Size {
		return errShort
	}
	return it.complete(read.Xattrs, read.Writing)
}

func (it *item) complete(xattrs map[string][]byte, writing bool) error {
	it.loaded, it.writing = true, writing
	if writing { // with no stamp, a later put never takes the file to be unchanged
		it.entry.Source = catalog.Stamp{}
	}
	err := it.takeXattrs(xattrs, nil)
	if err != nil {
		it.release()
	}
	return err
}
