package gpu

import (
	"encoding/binary"
	"slices"

	"nlda/cryptex"
	"nlda/stripe"
)

// On the device, a row lies in slots of one block's size, each with the text of one cell or of its parity, without the tag:
//
//	| shards | reconstructed cells | witness | total |
//
// There is a slot for each shard from the lowest to the highest that the row needs, so that one copy can bring them all. The kernel seals
// or opens the inputs in place. When it seals, the outputs are parity. When it opens, they are reconstructed cells, which it leaves
// decrypted in their shards' slots, and as cipher text after those. The witness and the total are for the checks in staged.compute.
const (
	threads    = 128 // in a thread block
	columnSize = 16  // the bytes of each slot that one thread works on
)

// plan says which shards a kernel reads and which it computes. Rows that have lost the same shards share a plan.
type plan struct {
	opening         bool
	inputs, outputs []int  // shards, in order
	matrix          []byte // for each input, its coefficient in each output, padded to whole words
	lowest, spare   int    // the shard in the first slot, and the first slot that is not a shard's
}

// newPlan takes the coefficient of each input in each output, both by their indexes.
func newPlan(opening bool, inputs, outputs []int, coefficient func(in, out int) byte) *plan {
	all := slices.Concat(inputs, outputs)
	p := &plan{opening: opening, inputs: inputs, outputs: outputs, lowest: slices.Min(all)}
	p.spare = slices.Max(all) + 1 - p.lowest
	p.matrix = make([]byte, len(inputs)*roundUp(len(outputs), 4))
	for in := range inputs {
		coefficients := p.coefficients(in)
		for out := range coefficients {
			coefficients[out] = coefficient(in, out)
		}
	}
	return p
}

func (p *plan) coefficients(in int) []byte {
	return p.matrix[in*roundUp(len(p.outputs), 4):][:len(p.outputs)]
}

func (p *plan) slot(shard int) int { return shard - p.lowest }

// witness returns the slot of the witness. The total has the next, which is the last.
func (p *plan) witness() int {
	if p.opening {
		return p.spare + len(p.outputs)
	}
	return p.spare
}

// marshal returns the Plan of kernels.cu for one row.
func (p *plan) marshal(l stripe.Layout, key *cryptex.StripeKey, row int) []byte {
	const listSize = 4 * stripe.MaxShards
	secret := key.Secret()
	// The spare capacity is for what the caller appends.
	out := append(make([]byte, 0, 512+2*listSize+len(p.matrix)), secret[:]...)
	for _, n := range []int{l.CellSize() / columnSize, l.BlockSize / columnSize, len(p.inputs), len(p.outputs), p.spare} {
		out = binary.LittleEndian.AppendUint32(out, uint32(n))
	}
	lists := out[len(out):][:2*listSize]
	for i, shard := range slices.Concat(p.inputs, p.outputs) {
		binary.LittleEndian.PutUint32(lists[4*i:], uint32(l.CellIndex(shard, row)))
		binary.LittleEndian.PutUint32(lists[listSize+4*i:], uint32(p.slot(shard)))
	}
	return append(out[:len(out)+len(lists)], p.matrix...)
}

type tag = [cryptex.TagSize]byte

// codeTags does for the inputs' tags what the kernel does for their text. A library would spend longer on calls than on so few bytes.
func (p *plan) codeTags(inputs []tag) []tag {
	sums := make([]words, len(p.outputs))
	for in := range inputs {
		var low, high [16]words // the tag times each value of a coefficient's halves
		power := wordsOf(inputs[in][:])
		for _, table := range []*[16]words{&low, &high} {
			for bit := 1; bit < len(table); bit *= 2 {
				for rest := range bit {
					table[bit+rest] = table[rest].xor(power)
				}
				power = words{doubleBytes(power.first), doubleBytes(power.second)}
			}
		}
		for out, c := range p.coefficients(in) {
			sums[out] = sums[out].xor(low[c&15]).xor(high[c>>4])
		}
	}
	outputs := make([]tag, len(sums))
	for out, sum := range sums {
		outputs[out] = sum.bytes()
	}
	return outputs
}

// doubleBytes multiplies each of eight bytes by 2, in the code's field.
func doubleBytes(w uint64) uint64 {
	const tops = 0x8080808080808080
	return (w&^tops)<<1 ^ (w&tops)>>7*0x1d
}

func roundUp(n, step int) int { return (n + step - 1) / step * step }
