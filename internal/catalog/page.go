package catalog

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/store"
)

// maxPageBytes ends a page early if its entries have large extended attributes or link targets.
const maxPageBytes = 1 << 20

// Page is a part of a directory's entries.
type Page struct {
	Entries []*Entry
	// Next is where the next page starts. It is nil after the last, and may be given to any process.
	Next []byte
	// Damage, if not nil, says why entries are missing from the page.
	Damage error
}

// cursor is a place in the order of the names' hashes, which is the same however a directory is split into buckets.
type cursor struct {
	// From is the lowest hash that is still to come.
	From nameHash
	// Seen counts the entries that earlier pages had of From's bucket, while its head had the digest Head. If the head is unchanged at
	// the end of the bucket, the count shows whether a row is lost.
	Seen int64
	Head [8]byte
}

func (b bucket) digest() [8]byte {
	sum := sha256.Sum256(b.stored)
	return [8]byte(sum[:])
}

// EntryPage returns the first page of a directory's entries or, if next is not empty, the page that starts there. A page can be empty
// and still not be the last. The pages are in no useful order, and an entry that exists all along is in exactly one.
func (c *Catalog) EntryPage(ctx context.Context, dir ID, next []byte) (page Page, err error) {
	var at cursor
	if len(next) > 0 {
		if n, err := binary.Decode(next, binary.BigEndian, &at); err != nil || n != len(next) {
			return page, fault.Errorf(fault.Invalid, "that is not a place in a directory")
		}
	}
	d := c.directory(dir)
	b, err := d.leafOf(ctx, at.From)
	if err != nil {
		return page, err
	}
	from := at.From.key(kindEntry)
	if at.From == firstHash(b.prefix) { // with only the kind as its cursor, a scan counts the rows, and so knows when it has them all
		at.Seen, at.Head, from = 0, b.digest(), from[:1]
	}
	size := 0
	ended := d.scan(ctx, b.prefix, from, func(e *Entry, readErr error) bool {
		if readErr != nil {
			page.Damage, err = cmp.Or(page.Damage, readErr), encoding.UnlessUnreadable(readErr)
			return err == nil
		}
		page.Entries, size = append(page.Entries, e), size+e.XattrSize()+len(e.Target)
		return len(page.Entries) < store.MaxRows && size < maxPageBytes
	})
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return Page{}, err
	}
	at.Seen += int64(len(page.Entries))
	if page.Damage != nil { // the count would only report the same rows again
		at.Head = [8]byte{}
	}
	last := lastHash(b.prefix)
	if !ended {
		last = d.namer.Hash(page.Entries[len(page.Entries)-1].Name)
	} else if b.digest() == at.Head && at.Seen != b.head.Entries {
		if now, _, err := d.get(ctx, b.prefix); encoding.UnlessUnreadable(err) != nil {
			return Page{}, err
		} else if now.digest() == at.Head && (b.prefix == "" || !d.isEmptied(ctx)) {
			page.Damage = fmt.Errorf("%w: it has %d of the directory's %d entries", ErrShort, at.Seen, b.head.Entries)
		}
	}
	if from, more := last.next(); more {
		at.From = from
		page.Next, err = binary.Append(nil, binary.BigEndian, at)
	}
	return page, err
}

// leafOf returns the bucket that has a hash. It stops early at one whose head is damaged, which a scan then reports.
func (d *directory) leafOf(ctx context.Context, h nameHash) (bucket, error) {
	for prefix := ""; ; prefix += string(hexDigits[h.digit(len(prefix))]) {
		b, _, err := d.get(ctx, prefix)
		if err != nil || b.head.State != split {
			b.prefix = prefix
			return b, encoding.UnlessUnreadable(err)
		}
	}
}

// firstHash and lastHash return the range of hashes of the bucket with a prefix.
func firstHash(prefix string) nameHash { return paddedHash(prefix, 0) }
func lastHash(prefix string) nameHash  { return paddedHash(prefix, 15) }

func paddedHash(prefix string, padding byte) (h nameHash) {
	for i := range 2 * len(h) {
		digit := padding
		if i < len(prefix) {
			digit = byte(strings.IndexByte(hexDigits, prefix[i]))
		}
		h[i/2] = h[i/2]<<4 | digit
	}
	return h
}

// next returns the hash that follows h, unless h is the last of all.
func (h nameHash) next() (_ nameHash, exists bool) {
	for i := range slices.Backward(h[:]) {
		h[i]++
		if h[i] != 0 {
			return h, true
		}
	}
	return h, false
}
