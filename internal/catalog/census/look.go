package census

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"time"

	"nlda/internal/base/pace"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/store"
	"nlda/stripe"
)

// stripesInStep is about how many stripes a look counts before it saves its progress, and how many a range has at least.
const stripesInStep = 4096

// look is a reading of every stripe's record, which any number of processes share. Its tally counts the partitions that are done,
// and follows their changes from then on. When all are done, it becomes the census.
type look struct {
	ID    format.ID `cbor:"1,keyasint"`
	Tally Tally     `cbor:"2,keyasint"`
	// Done has a bit for each partition.
	Done []byte `cbor:"3,keyasint"`
	// Ranges is a power of two. The partitions are divided into so many ranges, and a process takes a lease on one at a time.
	Ranges int `cbor:"4,keyasint"`
}

func (l *look) has(n int) bool { return l.Done[n/8]&(1<<(n%8)) != 0 }

// left returns the partitions of a range that are not done.
func (l *look) left(of int) (partitions []int) {
	size := stripetable.Partitions / l.Ranges
	for n := of * size; n < (of+1)*size; n++ {
		if !l.has(n) {
			partitions = append(partitions, n)
		}
	}
	return partitions
}

// Refresh returns the census once it is right for the disks as they are. It helps with the look that this takes, and waits for the
// others who do. If the disks keep changing, it returns after a look that it has seen begin. term is that of a lease.
func (c *Census) Refresh(ctx context.Context, term time.Duration) (Reading, error) {
	for begun := false; ; {
		r, err := c.Read(ctx)
		if err != nil {
			return r, err
		}
		v, err := c.view(ctx)
		if err != nil || r.IsFresh(v.Basis()) || begun && r.Whole {
			return r, err
		}
		if begun = !r.Looking; begun {
			err = c.begin(ctx)
		}
		if err == nil {
			err = c.Help(ctx, term)
		}
		if err != nil {
			return r, err
		}
	}
}

// begin begins a look, unless one is under way.
func (c *Census) begin(ctx context.Context) error {
	for try := 0; ; try++ {
		if err := rowstore.Pause(ctx, try, "the census of stripes"); err != nil {
			return err
		}
		s, _, err := c.read(ctx)
		if err != nil || s.Next != nil {
			return err
		}
		ranges := min(1<<bits.Len64(uint64(max(s.Now.Counts.Stripes, 0))/(2*stripesInStep)), stripetable.Partitions)
		s.Next = &look{ID: format.NewID(), Tally: Tally{Began: time.Now().Unix()}, Done: make([]byte, stripetable.Partitions/8), Ranges: ranges}
		if done, err := c.write(ctx, s, nil); done || err != nil {
			return err
		}
	}
}

// Help works on the look that is under way, if any, until it has ended.
func (c *Census) Help(ctx context.Context, term time.Duration) error {
	for id := (format.ID{}); ; {
		s, _, err := c.read(ctx)
		if err != nil || s.Next == nil || id != (format.ID{}) && id != s.Next.ID {
			return err
		}
		id = s.Next.ID
		worked, err := c.takeRange(ctx, s, term)
		if err == nil && !worked {
			err = pace.Sleep(ctx, term/20)
		}
		if err != nil {
			return err
		}
	}
}

// takeRange works on a range that no other process has, and reports whether there was one.
func (c *Census) takeRange(ctx context.Context, s *sheet, term time.Duration) (bool, error) {
	l := s.Next
	if l.Ranges == 1 { // doing it twice is quicker than waiting for a process that has died
		return true, c.step(ctx, s, l.left(0))
	}
	for _, r := range rand.Perm(l.Ranges) {
		if left := l.left(r); len(left) > 0 {
			release, err := c.leases.Take(ctx, format.DerivedID(l.ID, fmt.Sprint(r), format.Version{}), term)
			if release != nil {
				defer release()
				return true, c.step(ctx, s, left)
			} else if err != nil {
				return false, err
			}
		}
	}
	return false, nil
}

// recount is one partition as a look has found it.
type recount struct {
	counts Counts
	part   part
}

func newRecount(b Basis) *recount { return &recount{part: part{Outline: newOutline(b)}} }

// step counts the first few of some partitions, and adds to the look those that have not changed meanwhile. A change is announced before it
// is made, and counting it rewrites its partition's part. So if the part is the same after all that was announced has been counted,
// the reading has every change that the census has, and no other.
func (c *Census) step(ctx context.Context, s *sheet, partitions []int) error {
	if err := c.Settle(ctx); err != nil {
		return err
	}
	first, past := partitions[0], partitions[len(partitions)-1]+1
	before, err := c.parts(ctx, first, past)
	if err != nil {
		return err
	}
	v, err := c.view(ctx)
	if err != nil {
		return err
	}
	// Once the census is whole, the partitions without a part are known to be empty.
	ranges := []stripetable.Range{{First: first, End: past}}
	if s.Whole {
		ranges = nil
		for _, n := range partitions {
			if before[n].Value != nil {
				ranges = append(ranges, stripetable.Range{First: n, End: n + 1})
			}
		}
	}
	found, next, err := c.recount(ctx, ranges, v)
	if err != nil {
		return err
	}
	partitions = slices.DeleteFunc(partitions, func(n int) bool { return n >= next }) // which leaves the first
	if err := c.Settle(ctx); err != nil {
		return err
	}
	for try := 0; ; try++ {
		if err := rowstore.Pause(ctx, try, "the census of stripes"); err != nil {
			return err
		}
		if done, err := c.addRecounts(ctx, s.Next.ID, partitions, before, found, v.Basis()); done || err != nil {
			return err
		}
	}
}

// recount counts the partitions in some ranges. It stops once it has counted enough for one step, and returns the first partition that
// it has left out.
func (c *Census) recount(ctx context.Context, ranges []stripetable.Range, v View) (found map[int]*recount, next int, err error) {
	found, stripes := map[int]*recount{}, 0
	for _, r := range ranges {
		for s, err := range c.stripes.StripesIn(ctx, r, nil) {
			bad, damaged := errors.AsType[*stripetable.BadStripe](err)
			if damaged {
				s = &stripetable.Stripe{ID: bad.ID}
			} else if err != nil {
				return nil, 0, err
			}
			n := stripetable.PartitionOf(s.ID)
			if found[n] == nil && stripes >= stripesInStep {
				return found, n, nil
			} else if found[n] == nil {
				found[n] = newRecount(v.Basis())
			}
			stripes++
			found[n].count(s, damaged, v)
		}
	}
	return found, stripetable.Partitions, nil
}

func (r *recount) count(s *stripetable.Stripe, damaged bool, v View) {
	due := damaged
	if damaged {
		r.counts.Damaged++
	} else if s.Indexed {
		g, _ := r.counts.count(1, s, v)
		due = g.Due
		r.part.Outline.count(1, s, v)
	}
	if due {
		r.part.countDue(s.ID, 1)
	}
}

// addRecounts marks partitions as done, unless their parts differ from before. It reports false if another process has written first.
func (c *Census) addRecounts(ctx context.Context, id format.ID, partitions []int, before map[int]store.Row, found map[int]*recount, b Basis) (bool, error) {
	s, _, err := c.read(ctx)
	if err != nil || s.Next == nil || s.Next.ID != id {
		return true, err
	}
	now, err := c.parts(ctx, partitions[0], partitions[len(partitions)-1]+1)
	if err != nil {
		return false, err
	}
	var rows []store.Row
	l := s.Next
	for _, n := range partitions {
		if l.has(n) || !bytes.Equal(before[n].Value, now[n].Value) {
			continue
		}
		l.Done[n/8] |= 1 << (n % 8)
		if r := found[n]; r != nil || now[n].Value != nil {
			r = cmp.Or(r, newRecount(b))
			l.Tally.add(&r.counts, b)
			rows = append(rows, c.index.Seal(partition, partKey(n), &r.part))
		}
	}
	if bytes.Count(l.Done, []byte{0xff}) == len(l.Done) {
		s.Now, s.Whole, s.Next = l.Tally, true, nil
	}
	return c.write(ctx, s, rows)
}

func (t *Tally) add(c *Counts, b Basis) {
	if c.Stripes > 0 {
		t.use(b)
		t.noteLosses(c.DiskLosses.Least(stripe.MaxShards))
	}
	t.Counts.add(c)
}
