package catalog

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"

	"nlda/internal/catalog/backrefs"
	"nlda/internal/catalog/piecelist"
	"nlda/internal/catalog/rollup"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/store"
)

// spreadPrefixes start the names of the partitions whose number grows with the archive. Random hex digits follow each.
var spreadPrefixes = []string{dirPrefix, piecelist.Prefix, stripetable.Prefix, backrefs.Prefix, rollup.Prefix}

// Share is one of several parts of nearly equal size into which the catalog's partitions fall, so that processes can split work that
// reads every row. Its methods are like those of the Catalog, but go through only the share's own partitions.
type Share struct {
	// view lists only the share's partitions. It must not get out, since gc would take the others for absent.
	view         *Catalog
	index, count int
}

// SharesFor returns into how many shares to cut a catalog, where so many would be wanted. On Ceph each share has to list the whole pool,
// so there are few.
func SharesFor(wanted int) int {
	if wanted < 256 {
		return 16
	}
	return 256
}

// Share returns one of count shares, where count is from SharesFor. Share 0 also has the partitions that belong to no other.
func (c *Catalog) Share(index, count int) Share {
	view := *c
	view.table = shareTable{c.table, fmt.Sprintf("%0*x", len(fmt.Sprintf("%x", count-1)), index), index == 0}
	return Share{&view, index, count}
}

// Directories yields the share's directories.
func (s Share) Directories(ctx context.Context) iter.Seq2[ID, error] { return s.view.Directories(ctx) }

// Stripes yields the share's stripe records.
func (s Share) Stripes(ctx context.Context) iter.Seq2[*Stripe, error] {
	return s.view.StripesIn(ctx, stripetable.Part(s.index, s.count), nil)
}

// BadRows is Catalog.BadRows for the share.
func (s Share) BadRows(ctx context.Context, skip func(Row) bool, visit func(BadRow) error) error {
	if s.index == 0 {
		return s.view.BadRows(ctx, skip, visit)
	}
	return s.view.badSealedRows(ctx, skip, visit)
}

// CheckIndex is Catalog.CheckIndex for the share, and leaves out the census.
func (s Share) CheckIndex(ctx context.Context) error {
	return s.view.checkIndex(ctx, s.view.checkIndexedDirectories)
}

// Reseal is Catalog.Reseal for the share.
func (s Share) Reseal(ctx context.Context) (changed int64, err error) { return s.view.Reseal(ctx) }

// shareTable is a table that lists only the partitions of one share.
type shareTable struct {
	store.Table
	digits string
	first  bool
}

func (t shareTable) has(partition string) bool {
	for _, prefix := range spreadPrefixes {
		if rest, is := strings.CutPrefix(partition, prefix); is && len(rest) >= len(t.digits) && strings.Trim(rest[:len(t.digits)], hexDigits) == "" {
			return strings.HasPrefix(rest, t.digits)
		}
	}
	return t.first
}

func (t shareTable) Partitions(ctx context.Context, prefix string) iter.Seq2[string, error] {
	searches := []string{prefix}
	if !t.first && (prefix == "" || slices.Contains(spreadPrefixes, prefix)) {
		searches = nil
		for _, spread := range spreadPrefixes {
			if strings.HasPrefix(spread, prefix) {
				searches = append(searches, spread+t.digits)
			}
		}
	}
	return func(yield func(string, error) bool) {
		for _, search := range searches {
			for partition, err := range t.Table.Partitions(ctx, search) {
				if (err != nil || t.has(partition)) && !yield(partition, err) {
					return
				}
			}
		}
	}
}

// IsDoomed reports whether gc has destroyed a directory, or has begun to destroy it or one above it. The index must be ready.
func (c *Catalog) IsDoomed(ctx context.Context, dir ID) (bool, error) {
	if c.isDestroyed(ctx, dir) {
		return true, nil
	}
	for depth := 0; dir != RootID && depth <= 2*MaxDepth; depth++ {
		e, parent, err := c.entryOf(ctx, dir)
		if e == nil || e.Purging {
			return e != nil, err
		}
		dir = parent
	}
	return false, nil
}

// HasHead reports whether a directory's top bucket has a head, even a damaged one. If so, Directories yields the directory.
func (c *Catalog) HasHead(ctx context.Context, dir ID) (bool, error) {
	values, err := c.table.Get(ctx, c.directory(dir).partition(""), headKey)
	return err == nil && values[0] != nil, err
}
