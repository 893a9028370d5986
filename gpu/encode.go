package gpu

import (
	"bytes"
	"cmp"
	"hash/crc32"
	"math/rand/v2"
	"slices"

	"github.com/klauspost/reedsolomon"

	"nlda/cryptex"
	"nlda/gpu/internal/cuda"
	"nlda/internal/kernel/cauchy"
	"nlda/internal/kernel/crc32c"
	"nlda/stripe"
)

// encoding is the task of an Encode.
type encoding struct {
	buffer *stripe.Buffer
	label  stripe.Label
	key    *cryptex.StripeKey
}

func (e *encoding) plans() ([]*plan, error) {
	l := e.buffer.Layout()
	shards := upTo(l.Shards())
	p := newPlan(false, shards[:l.DataShards], shards[l.DataShards:], func(in, out int) byte { return cauchy.Entry(l.DataShards+out, in) })
	return slices.Repeat([]*plan{p}, l.Rows), nil
}

// finish completes the tags of the data cells, and computes the parity of those tags.
func (e *encoding) finish(s *staged) (bool, error) {
	s.tags = make([]tag, 0, s.layout.Shards())
	for _, shard := range s.inputs {
		s.tags = append(s.tags, s.tagOf(s.inputHash(shard), s.layout.CellIndex(shard, s.row)))
	}
	s.tags = append(s.tags, s.codeTags(s.tags)...)
	return true, nil
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checksum returns the CRC of a shard's whole payload.
func (e *encoding) checksum(s *staged, shard int) uint32 {
	return crc32.Update(s.after[shard], castagnoli, s.tags[shard][:])
}

// commit has the device read back what it has copied out, since a second pass of the host's would cost more than all its other work. The
// host itself checks one data cell with its tag, and one of parity. The parity goes first, so that undo can mend a cell whose copy has broken off.
func (e *encoding) commit(s *staged) error {
	all := upTo(s.layout.Shards())
	clear(s.folds(s.otherAt, 0))
	err := s.stream.Run(s.cells(s.outputs).Out, s.cells(s.inputs).Out, cuda.Wipe(s.slotsAt, s.slotAt(s.spare)-s.slotsAt),
		s.cells(all).In, s.fold(s.spare, s.otherAt), cuda.CopyOut(s.otherAt, s.slotsAt-s.otherAt))
	if err != nil {
		return err
	}
	for _, shard := range all {
		if !s.device.accepts(s.sumOf(s.folds(s.otherAt, shard)) == s.after[shard]) {
			return cmp.Or(s.checkArrival(all...), errDamaged)
		}
	}
	data, parity := rand.IntN(len(s.inputs)), s.outputs[rand.IntN(len(s.outputs))]
	if err := s.checkArrival(data, parity); err != nil {
		return err
	} else if !s.device.accepts(s.key.Tag(s.reachable(data), s.layout.CellIndex(data, s.row)) == s.tags[data]) {
		return errWrong
	}
	s.takeResults(all)
	for _, shard := range all {
		copy(s.storedTag(shard), s.tags[shard][:])
		e.label.FrameWith(e.buffer.Blocks(shard, s.row, 1), shard, s.row, e.checksum(s, shard))
	}
	return nil
}

// undo gets the plain text back. Each cell has either that, or its cipher text, or else is reconstructed. The outcome must have the
// checksums that the host took beforehand.
func (e *encoding) undo(s *staged) bool {
	texts := make([][]byte, s.layout.Shards())
	for shard := range texts {
		texts[shard] = s.text(shard)
		if sum := crc32c.Checksum(texts[shard]); shard < len(s.before) && sum == s.before[shard] {
			s.toggle(shard)
		} else if sum != s.after[shard] {
			texts[shard] = texts[shard][:0]
		}
	}
	coder, err := reedsolomon.New(s.layout.DataShards, s.layout.ParityShards, reedsolomon.WithCauchyMatrix())
	if err != nil || coder.ReconstructData(texts) != nil {
		return false
	}
	return !slices.ContainsFunc(s.inputs, func(shard int) bool {
		s.toggle(shard)
		return crc32c.Checksum(s.text(shard)) != s.before[shard]
	})
}

func (e *encoding) on(b *stripe.Buffer) task { return &encoding{b, e.label, e.key} }

func (e *encoding) matches(s *staged) bool {
	for shard := range s.layout.Shards() {
		sameTag, stored := bytes.Equal(s.storedTag(shard), s.tags[shard][:]), stripe.StoredChecksum(e.buffer.Blocks(shard, s.row, 1))
		if !s.device.accepts(stored == e.checksum(s, shard) && sameTag) {
			return false
		}
	}
	return true
}

func (e *encoding) onCPU(rows []int) (forged []int, err error) {
	return nil, stripe.EncodeRows(e.buffer, e.label, e.key, rows)
}

func upTo(n int) []int {
	all := make([]int, n)
	for i := range all {
		all[i] = i
	}
	return all
}
