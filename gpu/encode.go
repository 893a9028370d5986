package gpu

import (
	"bytes"

	"github.com/klauspost/reedsolomon"

	"nlda/cryptex"
	"nlda/stripe"
)

// encoding is the task of an Encode.
type encoding struct {
	buffer *stripe.Buffer
	label  stripe.Label
	key    *cryptex.StripeKey
	coder  reedsolomon.Encoder
}

func (e *encoding) plans() (plans []*plan, err error) {
	l := e.buffer.Layout()
	e.coder, err = newCoder(l)
	if err != nil {
		return nil, err
	}
	shards := upTo(l.Shards())
	p, err := newPlan(l, plan{inputs: shards[:l.DataShards], outputs: shards[l.DataShards:]}, func(shards [][]byte) error {
		for parity := l.DataShards; parity < l.Shards(); parity++ {
			shards[parity] = make([]byte, l.DataShards)
		}
		return e.coder.Encode(shards)
	})
	for range l.Rows {
		plans = append(plans, p)
	}
	return plans, err
}

// finish computes the tags of the data cells, and the parity of those tags.
func (e *encoding) finish(s *staged) bool {
	tags := make([][]byte, s.layout.Shards())
	for shard := range tags {
		tags[shard] = s.tag(shard)
		if shard < s.layout.DataShards {
			tag := e.key.Tag(s.text(shard), s.layout.CellIndex(shard, s.row))
			copy(tags[shard], tag[:])
		}
	}
	return e.coder.Encode(tags) == nil
}

func (e *encoding) commit(s *staged) {
	for shard := range s.layout.Shards() {
		copy(e.buffer.Payload(shard, s.row), s.payload(shard))
		e.label.Frame(e.buffer.Blocks(shard, s.row, 1), shard, s.row)
	}
}

func (e *encoding) matches(s *staged) bool {
	for shard := range s.layout.Shards() {
		if !bytes.Equal(e.buffer.Payload(shard, s.row), s.payload(shard)) {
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
