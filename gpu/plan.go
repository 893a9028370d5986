package gpu

import (
	"encoding/binary"
	"slices"

	"github.com/klauspost/reedsolomon"

	"nlda/cryptex"
	"nlda/stripe"
)

// A row goes to the device and back in one piece:
//
//	| Plan | inputs | outputs | outputs, opened | witness |
//
// The Plan is the struct of that name in kernels.cu. It is followed by slots of one block's size, each holding a payload.
// The kernel seals or opens the inputs in place. When it seals, the outputs are parity. When it opens, they are
// reconstructed cells, which come back both as cipher text and decrypted. The witness is a check value, which device.stage
// explains.
const (
	threads    = 128 // in a thread block
	columnSize = 16  // the bytes of each slot that one thread works on
	planAlign  = 256
)

// plan says which shards a kernel reads and which it computes. Rows that have lost the same shards share a plan.
type plan struct {
	opening         bool
	inputs, outputs []int  // shards
	matrix          []byte // for each input, its coefficient in each output, padded to whole words
}

// newPlan fills in the matrix of p. It gets the matrix from the CPU's coder, so that the code is defined in only one place.
// It calls compute with input shards that form an identity matrix, so each output shard that compute fills in is a list of
// that output's coefficients.
func newPlan(l stripe.Layout, p plan, compute func(shards [][]byte) error) (*plan, error) {
	if len(p.outputs) == 0 {
		return &p, nil
	}
	shards := make([][]byte, l.Shards())
	for i, shard := range p.inputs {
		shards[shard] = make([]byte, len(p.inputs))
		shards[shard][i] = 1
	}
	if err := compute(shards); err != nil {
		return nil, err
	}
	width := roundUp(len(p.outputs), 4)
	p.matrix = make([]byte, len(p.inputs)*width)
	for out, shard := range p.outputs {
		for in, coefficient := range shards[shard] {
			p.matrix[in*width+out] = coefficient
		}
	}
	return &p, nil
}

func newCoder(l stripe.Layout) (reedsolomon.Encoder, error) {
	return reedsolomon.New(l.DataShards, l.ParityShards, reedsolomon.WithCauchyMatrix())
}

// width returns how many bytes of each slot the kernel works on. When opening, that includes the tag, which is
// reconstructed with its cell. When sealing it does not, because the host computes the tags from the cipher text
// afterwards.
func (p *plan) width(l stripe.Layout) int {
	if p.opening {
		return l.CellSize() + cryptex.TagSize
	}
	return l.CellSize()
}

// slots returns the number of slots in a row, including the witness, which comes last.
func (p *plan) slots() int {
	if p.opening {
		return len(p.inputs) + 2*len(p.outputs) + 1
	}
	return len(p.inputs) + len(p.outputs) + 1
}

// marshal returns the Plan of kernels.cu for one row.
func (p *plan) marshal(l stripe.Layout, key *cryptex.StripeKey, row int) []byte {
	secret := key.Secret()
	out := secret[:]
	for _, n := range []int{p.width(l) / columnSize, l.BlockSize / columnSize, len(p.inputs), len(p.outputs)} {
		out = binary.LittleEndian.AppendUint32(out, uint32(n))
	}
	var cells [4 * stripe.MaxShards]byte
	for slot, shard := range slices.Concat(p.inputs, p.outputs) {
		binary.LittleEndian.PutUint32(cells[4*slot:], uint32(l.CellIndex(shard, row)))
	}
	return slices.Concat(out, cells[:], p.matrix)
}

func roundUp(n, step int) int { return (n + step - 1) / step * step }
