package fta

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"

	"nlda/internal/catalog"
	"nlda/internal/fault"
	"nlda/internal/posix"
	"nlda/internal/spill"
)

// A snapshot is an ordinary file in the system directory. It has all the names, and leaves finding their data to the
// recovery records.
const (
	snapshotName = "snapshot"
	digestXattr  = "digest"
)

func systemPlace() place {
	return place{Item: catalog.Item{Entry: &catalog.Entry{Mode: posix.TypeDir, Dir: catalog.SystemID}}, path: catalog.SystemPath}
}

// Snapshot stores all names as they now are in stripes, so that a rebuild of the catalog knows of the moves and removals so
// far. It does nothing if the last one is still right. Collect takes one too.
func (a *Archive) Snapshot(ctx context.Context) error {
	return explainStop(ctx, a.snapshot(ctx, false))
}

func (a *Archive) snapshot(ctx context.Context, always bool) error {
	const tries = 8
	var err error
	for range tries {
		var taken bool
		if taken, err = a.trySnapshot(ctx, always); taken && err == nil {
			return nil
		} else if err != nil && !errors.Is(err, fault.Unavailable) { // which it is if another snapshot got there first
			break
		}
	}
	return fmt.Errorf("no snapshot of the catalog was stored: %w", cmp.Or(err, fault.Errorf(fault.Unavailable, "files kept being moved")))
}

// trySnapshot gives up if there is a move meanwhile, which could take a name past the walk.
func (a *Archive) trySnapshot(ctx context.Context, always bool) (taken bool, err error) {
	before, err := a.catalog.Moves(ctx)
	if err != nil {
		return false, err
	}
	// Looking it up first keeps a walk that was held up from replacing a later one.
	found, err := a.catalog.Lookup(ctx, catalog.SystemID, snapshotName)
	if err != nil {
		return false, err
	}
	records, count := spill.NewSorter(spillAt), uint64(0)
	defer records.Close()
	add := func(r catalog.SnapshotRecord) error {
		count++
		return records.Add(binary.BigEndian.AppendUint64(nil, count), r.Marshal())
	}
	// A stripe is covered if its writer had finished before the walk began.
	writing := map[catalog.ID]bool{}
	for record, err := range a.catalog.Stripes(ctx) {
		if err != nil {
			return false, err
		}
		if _, known := writing[record.Writer]; !known {
			if len(writing) >= 100_000 {
				clear(writing)
			}
			writing[record.Writer], err = a.catalog.Claimed(ctx, record.Writer)
		}
		if err == nil && !writing[record.Writer] && record.State != catalog.Writing {
			err = add(catalog.SnapshotRecord{Covers: record.ID})
		}
		if err != nil {
			return false, err
		}
	}
	digest, items := make([]byte, sha256.Size), 0
	err = walkPlaces(ctx, a.catalog.Contents, rootPlace(), func(p place) error {
		e := p.Entry
		if e.Purging || e.Progress != nil {
			return fs.SkipDir
		}
		sum := sha256.Sum256(fmt.Appendf(nil, "%x %q %x %x %v %o %d %d", p.Dir, e.Name, e.Version, e.Tag, e.Terms, e.Mode, e.UID, e.GID))
		subtle.XORBytes(digest, digest, sum[:])
		items++
		return add(catalog.SnapshotRecord{Item: &p.Item})
	})
	if err != nil {
		return false, err
	}
	if after, err := a.catalog.Moves(ctx); err != nil || after.Count() != before.Count() {
		return false, err
	}
	switch last := found[0].Entry; {
	case items == 0 && last != nil: // an empty archive should take no room
		return true, a.catalog.Edit(ctx, &catalog.Edit{Item: catalog.Item{Dir: catalog.SystemID, Entry: last}, To: destroy})
	case items == 0:
		return true, nil
	case last != nil && !always && bytes.Equal(last.Xattrs[digestXattr], digest):
		// It is right, if it can still be read.
		if ok, err := (&healthCache{Archive: a, tally: newTally(Watch{})}).readable(ctx, last); ok || err != nil {
			return true, err
		}
	}
	return true, a.storeSnapshot(ctx, records, digest, found[0])
}

func (a *Archive) storeSnapshot(ctx context.Context, records *spill.Sorter, digest []byte, found catalog.Found) error {
	from, to := io.Pipe()
	var feeding sync.WaitGroup
	defer feeding.Wait()
	defer from.Close()
	feeding.Go(func() {
		out := bufio.NewWriterSize(to, streamChunk)
		for record, err := range records.Values() {
			if err == nil {
				_, err = out.Write(record)
			}
			if err != nil {
				to.CloseWithError(err)
				return
			}
		}
		to.CloseWithError(out.Flush())
	})
	_, err := a.put(ctx, PutOptions{SHA256: new(false)}, func(ctx context.Context, p *putter) error {
		dir := &putDir{path: catalog.SystemPath, id: catalog.SystemID, node: catalog.ExistingNode(catalog.SystemID, 0)}
		it := &item{dir: dir, found: found, entry: a.newEntry(systemPlace().Entry, snapshotName, posix.TypeFile|0o600)}
		it.entry.Xattrs = map[string][]byte{digestXattr: digest}
		return p.addStream(ctx, it, newPump(ctx, from, 0))
	})
	return err
}
