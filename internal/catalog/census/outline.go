package census

import (
	"context"
	"maps"

	"nlda/internal/catalog/index"
	"nlda/internal/catalog/stripetable"
)

// Shape is enough of a stripe to bound the margin that it would have with more disks down.
type Shape struct {
	// Margin is its margin if no disk were down, and Down how many of those shards are out of reach now.
	Margin, Down int
	// Floor is the margin at which it is due for repair.
	Floor int
	// OnDisk and OnHost are the most shards without a defect that it has on one disk, and on one host.
	OnDisk, OnHost int
}

// Each field of a Shape takes shapeBits of a number, with shapeBias added to it.
const shapeBits, shapeBias = 10, 1 << 9

func (s *Shape) fields() [5]*int { return [5]*int{&s.Margin, &s.Down, &s.Floor, &s.OnDisk, &s.OnHost} }

func (s Shape) number() (n int) {
	for i, field := range s.fields() {
		n |= (*field + shapeBias) << (i * shapeBits)
	}
	return n
}

func shapeOf(n int) (s Shape) {
	for i, field := range s.fields() {
		*field = n>>(i*shapeBits)&(1<<shapeBits-1) - shapeBias
	}
	return s
}

// outline counts the stripes of one partition by their shapes.
type outline struct {
	Shapes Histogram `cbor:"1,keyasint,omitempty"`
	// Lasting and All are from the basis with which all of the stripes were counted. Each is zero if those differed in it.
	Lasting [16]byte `cbor:"2,keyasint,omitzero"`
	All     [16]byte `cbor:"3,keyasint,omitzero"`
}

func newOutline(b Basis) outline { return outline{Lasting: b.Lasting, All: b.All} }

// count adds a stripe or, with a sign of -1, takes it off.
func (o *outline) count(sign int64, s *stripetable.Stripe, v View) {
	switch b := v.Basis(); {
	case s == nil || !s.Holds():
		return
	case o.Lasting != b.Lasting:
		*o = outline{}
		return
	case o.All != b.All:
		o.All = [16]byte{}
	}
	o.Shapes.add(v.Shape(s).number(), sign)
}

// withoutDown returns the counts with no regard to Down. Unlike the counts themselves, they stay right when disks go down.
func (o *outline) withoutDown() (shapes Histogram) {
	for n, stripes := range o.Shapes {
		s := shapeOf(n)
		s.Down = 0
		shapes.add(s.number(), stripes)
	}
	return shapes
}

// agrees reports whether an outline says nothing that contradicts a new count.
func (o *outline) agrees(counted *outline) bool {
	return (o.Lasting != counted.Lasting || maps.Equal(o.withoutDown(), counted.withoutDown())) &&
		(o.All != counted.All || maps.Equal(o.Shapes, counted.Shapes))
}

// Outline has the shapes of the stripes in one partition.
type Outline struct {
	Partition int
	// Known says that Shapes has all of them. KnowsDown says that their Down is right too; otherwise it is zero.
	Known, KnowsDown bool
	Shapes           []Shape
}

// Outlines returns an outline of each partition that has a stripe. The census must be whole.
func (c *Census) Outlines(ctx context.Context, b Basis) ([]Outline, error) {
	rows, err := c.parts(ctx, 0, stripetable.Partitions)
	if err != nil {
		return nil, err
	}
	var outlines []Outline
	for n, row := range rows {
		found := Outline{Partition: n}
		if p, err := index.Open[part](c.index, partition, row); err == nil && p.Outline.Lasting == b.Lasting {
			shapes := p.Outline.Shapes
			if found.Known, found.KnowsDown = true, p.Outline.All == b.All; !found.KnowsDown {
				shapes = p.Outline.withoutDown()
			}
			for number := range shapes {
				found.Shapes = append(found.Shapes, shapeOf(number))
			}
		}
		outlines = append(outlines, found)
	}
	return outlines, nil
}
