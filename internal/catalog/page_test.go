package catalog

import (
	"errors"
	"fmt"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/store"
)

// pages counts how often each name comes in the pages of the root. It calls between after each page.
func (f fixture) pages(between func()) (times map[string]int, damage error) {
	times = map[string]int{}
	for next, more := []byte(nil), true; more; more = next != nil {
		page, err := f.EntryPage(f.t.Context(), RootID, next)
		must(f.t, err)
		if len(page.Entries) > store.MaxRows {
			f.t.Fatalf("a page has %d entries", len(page.Entries))
		}
		for _, e := range page.Entries {
			times[e.Name]++
		}
		next, damage = page.Next, errors.Join(damage, page.Damage)
		between()
	}
	return times, damage
}

func TestPagesHaveEachNameOnceWhileTheDirectorySplits(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		names     int
		splitRows int64
	}{{0, 8}, {7, 8}, {100, 8}, {store.MaxRows, 1 << 20}, {2500, 1 << 20}, {2500, 2600}} {
		f := newFixture(t)
		f.splitRows = c.splitRows
		names := numbered("old", c.names)
		must(t, f.put(1, names...))
		rounds := 0
		times, damage := f.pages(func() {
			rounds++
			if rounds <= 3 {
				must(t, f.put(1, numbered(fmt.Sprint("new", rounds, "-"), 150)...))
			}
		})
		for _, name := range names {
			times[name] += 100
		}
		for name, n := range times {
			if n != 1 && n != 101 {
				t.Fatalf("%+v: %s comes %d times", c, name, n%100)
			}
		}
		must(t, damage)
	}
}

func TestPagesNoticeALostRow(t *testing.T) {
	t.Parallel()
	for _, count := range []int{5, 2500} {
		f := newFixture(t)
		f.splitRows = 1 << 20
		must(t, f.put(1, numbered("", count)...))
		lost := f.Namer(RootID).Hash("3")
		d := f.directory(RootID)
		_, err := f.table.Apply(t.Context(), store.Batch{Partition: d.partition(""), Set: []store.Row{{Key: nameHash(lost).key(kindEntry)}}})
		must(t, err)
		if times, damage := f.pages(func() {}); len(times) != count-1 || !errors.Is(damage, ErrShort) {
			t.Errorf("%d of %d names were listed, with the damage %v", len(times), count, damage)
		}
	}
}

func TestAPageCannotStartJustAnywhere(t *testing.T) {
	t.Parallel()
	if _, err := newFixture(t).EntryPage(t.Context(), RootID, []byte("short")); !errors.Is(err, fault.Invalid) {
		t.Error(err)
	}
}
