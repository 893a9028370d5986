package browse

import (
	"context"
	"encoding/binary"
	"strings"

	"google.golang.org/protobuf/proto"

	"nlda/fta"
	"nlda/internal/base/spill"
	"nlda/internal/core/report"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

// A page ends at pageEntries entries or pageBytes bytes, whichever comes first. So its paths fit in one request to a daemon.
const pageEntries, pageBytes = 500, 1 << 20

// sorter holds any number of entries, and returns them in the order of their keys.
type sorter struct {
	rows  *spill.Sorter
	count uint64
}

func newSorter() *sorter { return &sorter{rows: spill.NewSorter(spill.Budget)} }

func (s *sorter) close() { s.rows.Close() }

func (s *sorter) add(key []byte, t fta.Trashed) error {
	value, err := proto.Marshal(wire.FromTrashed(t))
	if err != nil {
		return err
	}
	s.count++
	return s.rows.Add(key, value)
}

// nextKey returns a key for the next entry that keeps the entries in the order in which they are added.
func (s *sorter) nextKey() []byte { return binary.BigEndian.AppendUint64(nil, s.count) }

// addByPath adds an entry with a key that gives the order of a walk: each directory is followed at once by all that is below it.
func (s *sorter) addByPath(info fta.Info) error {
	return s.add([]byte(strings.ReplaceAll(info.Path, "/", "\x00")), fta.Trashed{Info: info})
}

func (s *sorter) each(ctx context.Context, visit func(fta.Trashed) error) error {
	for value, err := range s.rows.Values() {
		if err != nil {
			return err
		} else if ctx.Err() != nil {
			return report.ExplainStop(ctx, ctx.Err())
		}
		var m ftapb.Info
		if err := proto.Unmarshal(value, &m); err != nil {
			return err
		}
		if err := visit(wire.ToTrashed(&m)); err != nil {
			return err
		}
	}
	return nil
}

// eachPage is like each, for several entries at a time. It leaves out an entry that has the path of the one before it.
func (s *sorter) eachPage(ctx context.Context, visit func([]fta.Info) error) error {
	var page []fta.Info
	var size int
	var last string
	err := s.each(ctx, func(t fta.Trashed) error {
		if t.Path == last {
			return nil
		}
		page, size, last = append(page, t.Info), size+len(t.Path), t.Path
		for name, value := range t.Xattrs {
			size += len(name) + len(value)
		}
		if len(page) < pageEntries && size < pageBytes {
			return nil
		}
		full := page
		page, size = nil, 0
		return visit(full)
	})
	if err != nil || len(page) == 0 {
		return err
	}
	return visit(page)
}
