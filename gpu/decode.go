package gpu

import (
	"crypto/subtle"
	"errors"
	"slices"

	"github.com/klauspost/reedsolomon"

	"nlda/cryptex"
	"nlda/gpu/internal/cuda"
	"nlda/internal/kernel/cauchy"
	"nlda/internal/kernel/crc32c"
	"nlda/stripe"
)

// decoding is the task of a Decode.
type decoding struct {
	buffer     *stripe.Buffer
	key        *cryptex.StripeKey
	have, want []stripe.ShardSet
}

func (d *decoding) plans() (plans []*plan, err error) {
	l := d.buffer.Layout()
	plans, known := make([]*plan, l.Rows), map[[2]stripe.ShardSet]*plan{}
	for row := range plans {
		sets := [2]stripe.ShardSet{d.have[row], d.want[row]}
		if known[sets] == nil && d.want[row].Len() > 0 {
			known[sets], err = d.plan(row)
			if err != nil {
				return nil, err
			}
		}
		plans[row] = known[sets]
	}
	return plans, nil
}

func (d *decoding) plan(row int) (*plan, error) {
	k, outputs := d.buffer.Layout().DataShards, d.missing(row)
	if len(outputs) == 0 {
		return newPlan(true, d.wanted(row), nil, nil), nil
	} else if d.have[row].Len() < k || slices.Max(d.wanted(row)) >= k {
		return nil, errors.New("the row cannot be reconstructed")
	}
	// K shards are enough. The first K include every data shard that is present, so no wanted cell is left out.
	inputs, lost := slices.Collect(d.have[row].All())[:k], slices.DeleteFunc(upTo(k), d.have[row].Has)
	present := k - len(lost)

	// A parity shard less the share of the data that is present is the parity of the lost shards alone. That is a small code, which is
	// quick to solve. Each shard of it is given here as its coefficients for the inputs.
	matrix, system := make([][]byte, len(lost)), make([][]byte, 2*len(lost))
	for i, parity := range inputs[present:] {
		for _, shard := range lost {
			matrix[i] = append(matrix[i], cauchy.Entry(parity, shard))
		}
		coefficients := make([]byte, roundUp(k, cauchy.Align))
		for in, shard := range inputs[:present] {
			coefficients[in] = cauchy.Entry(parity, shard)
		}
		coefficients[present+i], system[len(lost)+i] = 1, coefficients
	}
	small, err := reedsolomon.New(len(lost), len(lost), reedsolomon.WithCustomMatrix(matrix))
	if err == nil {
		err = small.ReconstructData(system)
	}
	if err != nil {
		return nil, err
	}
	solved := make([][]byte, len(outputs))
	for out, shard := range outputs {
		solved[out] = system[slices.Index(lost, shard)]
	}
	return newPlan(true, inputs, outputs, func(in, out int) byte { return solved[out][in] }), nil
}

func (d *decoding) wanted(row int) []int { return slices.Collect(d.want[row].All()) }

func (d *decoding) missing(row int) []int {
	return slices.DeleteFunc(d.wanted(row), d.have[row].Has)
}

// finish checks the tags of the wanted cells. The device never gets the stored tags, so no fault of its own can make them match.
func (d *decoding) finish(s *staged) (bool, error) {
	stored, same := make([]tag, len(s.inputs)), 1
	check := func(shard int, fold []byte, want *tag) {
		got := s.tagOf(fold, s.layout.CellIndex(shard, s.row))
		same &= subtle.ConstantTimeCompare(got[:], want[:])
	}
	for in, shard := range s.inputs {
		stored[in] = tag(s.storedTag(shard))
	}
	for in, shard := range s.inputs {
		if d.want[s.row].Has(shard) {
			check(shard, s.inputHash(shard), &stored[in])
		}
	}
	reconstructed := s.codeTags(stored)
	for out, shard := range s.outputs {
		check(shard, s.outputHash(out), &reconstructed[out])
	}
	if s.device.accepts(same == 1) {
		return true, nil
	}
	for in, shard := range s.inputs {
		if crc32c.Checksum(s.text(shard)) != s.before[in] {
			return false, errDamaged
		}
	}
	return false, nil
}

func (d *decoding) commit(s *staged) error {
	wanted := d.wanted(s.row)
	var copies []cuda.Step
	for first, i := 0, 0; i < len(wanted); i++ {
		if i+1 == len(wanted) || wanted[i+1] != wanted[i]+1 {
			copies, first = append(copies, s.cells(wanted[first:i+1]).Out), i+1
		}
	}
	if err := s.stream.Run(copies...); err != nil {
		return err
	} else if err := s.checkArrival(wanted...); err != nil {
		return err
	}
	s.takeResults(wanted)
	return nil
}

// undo seals the cells that have been opened. One that has been damaged then fails authentication, and its reader fetches it again.
func (d *decoding) undo(s *staged) bool {
	for _, shard := range s.inputs {
		if d.want[s.row].Has(shard) && s.holdsResult(shard, s.text(shard)) {
			s.toggle(shard)
		}
	}
	return true
}

func (d *decoding) on(b *stripe.Buffer) task { return &decoding{b, d.key, d.have, d.want} }

func (d *decoding) matches(s *staged) bool {
	return !slices.ContainsFunc(d.wanted(s.row), func(shard int) bool { return !s.holdsResult(shard, s.text(shard)) })
}

func (d *decoding) onCPU(rows []int) (forged []int, err error) {
	want := make([]stripe.ShardSet, len(d.want))
	for _, row := range rows {
		want[row] = d.want[row]
	}
	return stripe.CPU().Decode(d.buffer, d.key, d.have, want)
}
