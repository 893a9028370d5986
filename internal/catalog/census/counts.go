package census

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"nlda/internal/catalog/stripetable"
	"nlda/internal/store"
)

// View judges stripes by the disks as they are at one moment. It need not be safe for concurrent use.
type View interface {
	Basis() Basis
	// Grade must depend on nothing but the record and the basis.
	Grade(*stripetable.Stripe) Grade
	// Shape must depend on nothing but the record and the basis, and only its Down on more than the basis's Lasting.
	Shape(*stripetable.Stripe) Shape
	// Holder returns the disk that a shard counts for, or "".
	Holder(stripetable.Shard) store.DiskID
}

// Basis describes the state of the disks that a view has.
type Basis struct {
	// All is a digest of all that a grade depends on, and Homes of what decides which disk has each shard.
	All   [16]byte `cbor:"1,keyasint,omitzero"`
	Homes [16]byte `cbor:"2,keyasint,omitzero"`
	// Lost are the disks that are lost.
	Lost []store.DiskID `cbor:"3,keyasint,omitempty"`
	// Lasting is like All, but does not change when a disk goes down or comes back.
	Lasting [16]byte `cbor:"-"`
}

// Grade is the health of one stripe.
type Grade struct {
	Defects, Margin                      int
	DiskLosses, HostLosses, DomainLosses int
	Due                                  bool
}

// Histogram counts stripes by some number. It has no zero counts.
type Histogram map[int]int64

func (h *Histogram) add(value int, n int64) {
	if *h == nil {
		*h = Histogram{}
	}
	if (*h)[value] += n; (*h)[value] == 0 {
		delete(*h, value)
	}
}

// Least returns the lowest number that any stripe has, or none if there is no stripe.
func (h Histogram) Least(none int) int {
	for value, n := range h {
		if n > 0 {
			none = min(none, value)
		}
	}
	return none
}

// Below counts the stripes whose number is less than limit.
func (h Histogram) Below(limit int) (stripes int64) {
	for value, n := range h {
		if value < limit {
			stripes += n
		}
	}
	return max(stripes, 0)
}

// Load is what one disk holds of the stripes that are in use.
type Load struct {
	_             struct{} `cbor:",toarray"`
	Shards, Bytes int64
	// Defective and DefectiveBytes are the part that has been found missing or corrupt.
	Defective, DefectiveBytes int64
	// Doubled counts the other shards that are not their stripe's first on this disk.
	Doubled int64
}

// Counts are the sums over some stripes.
type Counts struct {
	// Stripes and Bytes are of the stripes that are in use. These three do not depend on the disks.
	Stripes    int64 `cbor:"1,keyasint,omitzero"`
	Bytes      int64 `cbor:"2,keyasint,omitzero"`
	Unfinished int64 `cbor:"3,keyasint,omitzero"`

	Due          int64                 `cbor:"4,keyasint,omitzero"`
	Defects      Histogram             `cbor:"5,keyasint,omitempty"`
	Margins      Histogram             `cbor:"6,keyasint,omitempty"`
	DiskLosses   Histogram             `cbor:"7,keyasint,omitempty"`
	HostLosses   Histogram             `cbor:"8,keyasint,omitempty"`
	DomainLosses Histogram             `cbor:"9,keyasint,omitempty"`
	Disks        map[store.DiskID]Load `cbor:"10,keyasint,omitempty"`
	// Damaged counts the records that could not be read.
	Damaged int64 `cbor:"11,keyasint,omitzero"`
}

// smallArchive is the number of stripes up to which reading every record, or listing every shard, takes no longer than a user will wait.
const smallArchive = 10_000

// IsSmall reports whether there are so few stripes that no work on all of them needs to be put off.
func (c *Counts) IsSmall() bool { return c.Stripes <= smallArchive }

func (c *Counts) histograms() []*Histogram {
	return []*Histogram{&c.Defects, &c.Margins, &c.DiskLosses, &c.HostLosses, &c.DomainLosses}
}

// isBlank reports whether nothing is counted that depends on the disks.
func (c *Counts) isBlank() bool {
	return c.Due == 0 && len(c.Disks) == 0 && !slices.ContainsFunc(c.histograms(), func(h *Histogram) bool { return len(*h) > 0 })
}

// count adds a stripe or, with a sign of -1, takes it off. It returns the stripe's grade, if it is in use.
func (c *Counts) count(sign int64, s *stripetable.Stripe, v View) (g Grade, graded bool) {
	if s != nil && s.State == stripetable.Writing {
		c.Unfinished += sign
	}
	if s == nil || !s.Holds() {
		return g, false
	}
	size, g := int64(s.Layout().ShardSize()), v.Grade(s)
	c.Stripes, c.Bytes = c.Stripes+sign, c.Bytes+sign*size*int64(len(s.Shards))
	if g.Due {
		c.Due += sign
	}
	for i, value := range []int{g.Defects, g.Margin, g.DiskLosses, g.HostLosses, g.DomainLosses} {
		c.histograms()[i].add(value, sign)
	}
	sound := make(map[store.DiskID]bool, len(s.Shards))
	for _, shard := range s.Shards {
		disk, load := v.Holder(shard), Load{Shards: 1, Bytes: size}
		switch {
		case disk == "":
			continue
		case shard.Defective:
			load.Defective, load.DefectiveBytes = 1, size
		case sound[disk]:
			load.Doubled = 1
		default:
			sound[disk] = true
		}
		c.addLoad(sign, disk, load)
	}
	return g, true
}

func (c *Counts) addLoad(sign int64, disk store.DiskID, l Load) {
	if c.Disks == nil {
		c.Disks = map[store.DiskID]Load{}
	}
	sum := c.Disks[disk]
	sum.Shards, sum.Bytes, sum.Doubled = sum.Shards+sign*l.Shards, sum.Bytes+sign*l.Bytes, sum.Doubled+sign*l.Doubled
	sum.Defective, sum.DefectiveBytes = sum.Defective+sign*l.Defective, sum.DefectiveBytes+sign*l.DefectiveBytes
	if c.Disks[disk] = sum; sum == (Load{}) {
		delete(c.Disks, disk)
	}
}

func (c *Counts) add(o *Counts) {
	c.Stripes, c.Bytes, c.Unfinished = c.Stripes+o.Stripes, c.Bytes+o.Bytes, c.Unfinished+o.Unfinished
	c.Due, c.Damaged = c.Due+o.Due, c.Damaged+o.Damaged
	for i, h := range o.histograms() {
		for value, n := range *h {
			c.histograms()[i].add(value, n)
		}
	}
	for disk, load := range o.Disks {
		c.addLoad(1, disk, load)
	}
}

// sameGrades reports whether two counts agree in all that depends on the disks.
func (c *Counts) sameGrades(o *Counts) bool {
	same := func(a, b *Histogram) bool { return maps.Equal(*a, *b) }
	return c.Due == o.Due && maps.Equal(c.Disks, o.Disks) && slices.EqualFunc(c.histograms(), o.histograms(), same)
}

// Tally is counts, and the state of the disks that they hold for.
type Tally struct {
	Counts Counts `cbor:"1,keyasint"`
	// If stripes were graded with different views, Basis has only what all of those had in common.
	Basis Basis `cbor:"2,keyasint"`
	// Weakest is at most the number of disk losses that any stripe survived when it was graded. It is nil if none was.
	Weakest *int `cbor:"3,keyasint,omitzero"`
	// Began is when the look began that it comes from, in Unix seconds.
	Began int64 `cbor:"4,keyasint,omitzero"`
}

// use must be called before stripes are counted with a view.
func (t *Tally) use(b Basis) {
	if t.Counts.isBlank() {
		t.Basis, t.Weakest = b, nil
		return
	} else if t.Basis.All == b.All {
		return
	}
	t.Basis.All = [16]byte{}
	if t.Basis.Homes != b.Homes {
		t.Basis.Homes = [16]byte{}
	}
	t.Basis.Lost = slices.DeleteFunc(slices.Clone(t.Basis.Lost), func(id store.DiskID) bool { return !slices.Contains(b.Lost, id) })
}

func (t *Tally) noteLosses(survived int) {
	t.Weakest = new(min(*cmp.Or(t.Weakest, &survived), survived))
}

// HoldsFor reports whether the grades are those that a view would give.
func (t *Tally) HoldsFor(b Basis) bool { return t.Basis.All == b.All || t.Counts.isBlank() }

// Survives reports whether it is certain that every stripe survives the loss of some disks, besides those that a view has as lost.
func (t *Tally) Survives(b Basis, disks []store.DiskID) bool {
	more := slices.DeleteFunc(slices.Concat(b.Lost, disks), func(id store.DiskID) bool { return slices.Contains(t.Basis.Lost, id) })
	return t.Counts.isBlank() || t.Basis.Homes == b.Homes && t.Weakest != nil && *t.Weakest >= len(more)
}

// CountAll reads every stripe's record, and counts them without the census.
func (c *Census) CountAll(ctx context.Context, v View) (counts Counts, err error) {
	for s, err := range c.stripes.Stripes(ctx) {
		if stripetable.IsBadStripe(err) {
			counts.Damaged++
		} else if err != nil {
			return counts, err
		}
		counts.count(1, s, v)
	}
	return counts, nil
}
