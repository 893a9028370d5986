package gpu

import (
	"bytes"
	"crypto/subtle"
	"iter"
	"slices"

	"github.com/klauspost/reedsolomon"

	"nlda/cryptex"
	"nlda/stripe"
)

// decoding is the task of a Decode.
type decoding struct {
	buffer     *stripe.Buffer
	key        *cryptex.StripeKey
	have, want []stripe.ShardSet
}

func (d *decoding) plans() ([]*plan, error) {
	l := d.buffer.Layout()
	coder, err := newCoder(l)
	if err != nil {
		return nil, err
	}
	plans, known := make([]*plan, l.Rows), map[[2]stripe.ShardSet]*plan{}
	for row := range plans {
		sets := [2]stripe.ShardSet{d.have[row], d.want[row]}
		if known[sets] == nil && d.want[row].Len() > 0 {
			known[sets], err = d.plan(coder, row)
			if err != nil {
				return nil, err
			}
		}
		plans[row] = known[sets]
	}
	return plans, nil
}

func (d *decoding) plan(coder reedsolomon.Encoder, row int) (*plan, error) {
	l := d.buffer.Layout()
	p := plan{opening: true, inputs: slices.Collect(d.want[row].All()), outputs: d.missing(row)}
	if len(p.outputs) > 0 {
		// K shards are enough. The first K include every data shard that is present, so no wanted cell is left out.
		p.inputs = slices.Collect(d.have[row].All())
		p.inputs = p.inputs[:min(len(p.inputs), l.DataShards)]
	}
	return newPlan(l, p, func(shards [][]byte) error {
		required := make([]bool, len(shards))
		for _, shard := range p.outputs {
			required[shard] = true
		}
		return coder.ReconstructSome(shards, required)
	})
}

func (d *decoding) missing(row int) []int {
	return slices.DeleteFunc(slices.Collect(d.want[row].All()), d.have[row].Has)
}

// cell is a wanted cell of a staged row.
type cell struct {
	shard          int
	sealed, opened []byte
}

func (d *decoding) cells(s *staged) iter.Seq[cell] {
	return func(yield func(cell) bool) {
		for slot, shard := range s.inputs {
			if d.want[s.row].Has(shard) && !yield(cell{shard, d.buffer.Payload(shard, s.row), s.text(slot)}) {
				return
			}
		}
		for i, shard := range s.outputs {
			if slot := len(s.inputs) + i; !yield(cell{shard, s.payload(slot), s.text(slot + len(s.outputs))}) {
				return
			}
		}
	}
}

// finish checks the tags of the wanted cells.
func (d *decoding) finish(s *staged) bool {
	size := s.layout.CellSize()
	for c := range d.cells(s) {
		if tag := d.key.Tag(c.sealed[:size], s.layout.CellIndex(c.shard, s.row)); subtle.ConstantTimeCompare(tag[:], c.sealed[size:]) != 1 {
			return false
		}
	}
	return true
}

func (d *decoding) commit(s *staged) {
	for c := range d.cells(s) {
		copy(d.buffer.Payload(c.shard, s.row), c.opened)
	}
}

func (d *decoding) matches(s *staged) bool {
	for c := range d.cells(s) {
		if !bytes.HasPrefix(d.buffer.Payload(c.shard, s.row), c.opened) {
			return false
		}
	}
	return true
}

func (d *decoding) onCPU(rows []int) (forged []int, err error) {
	want := make([]stripe.ShardSet, len(d.want))
	for _, row := range rows {
		want[row] = d.want[row]
	}
	return stripe.CPU().Decode(d.buffer, d.key, d.have, want)
}
