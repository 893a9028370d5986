package gpu

import (
	"bytes"
	"errors"
	"hash/crc32"

	"nlda/cryptex"
	"nlda/gpu/internal/cuda"
	"nlda/stripe"
)

// staged is a row that has been through a kernel. It lies in a stream's pinned memory, and the stripe itself is unchanged.
// Staging costs a copy each way, but it means that a GPU can fail or hang at any moment without harming the stripe.
type staged struct {
	*plan
	row    int
	layout stripe.Layout
	memory []byte // from the first slot on
}

func (s *staged) payload(slot int) []byte {
	return s.memory[slot*s.layout.BlockSize:][:s.layout.CellSize()+cryptex.TagSize]
}

func (s *staged) text(slot int) []byte { return s.payload(slot)[:s.layout.CellSize()] }
func (s *staged) tag(slot int) []byte  { return s.payload(slot)[s.layout.CellSize():] }

var errDamaged = errors.New("a row was damaged in its memory or on the way")

// stage runs one row through the device.
//
// A tag cannot reveal damage that happened before the tag was computed, or after it was checked. So the kernel also writes
// a witness slot, chosen so that the XOR of everything it read and wrote is all ones. stage verifies that XOR on the slots'
// checksums, which are linear.
func (d *device) stage(stream *cuda.Stream, p *plan, b *stripe.Buffer, key *cryptex.StripeKey, row int) (*staged, error) {
	l := b.Layout()
	header, width := p.marshal(l, key, row), p.width(l)
	start := roundUp(len(header), planAlign)
	memory, err := stream.Memory(start + p.slots()*l.BlockSize)
	if err != nil {
		return nil, err
	}
	s := &staged{p, row, l, memory[start:]}
	copy(memory, header)
	sum := linearSum(bytes.Repeat([]byte{0xff}, width))
	for slot, shard := range p.inputs {
		copy(s.payload(slot), b.Payload(shard, row))
		sum ^= linearSum(s.payload(slot)[:width])
	}

	launch := cuda.Launch{
		Kernel: d.seal, Blocks: roundUp(width/columnSize, threads) / threads, Threads: threads,
		Second: start, In: start + len(p.inputs)*l.BlockSize, Out: len(memory),
	}
	if p.opening {
		launch.Kernel = d.open
	}
	if err := stream.Run(launch); err != nil {
		return nil, err
	}

	for slot := range p.slots() {
		sum ^= linearSum(s.payload(slot)[:width])
	}
	if sum != 0 || !bytes.HasPrefix(memory, header) {
		return nil, errDamaged
	}
	return s, nil
}

// linearSum is CRC32C without its initial and final inversions. The XOR of the sums of several buffers is then the sum of
// the XOR of those buffers.
func linearSum(data []byte) uint32 {
	return ^crc32.Update(^uint32(0), crc32.MakeTable(crc32.Castagnoli), data)
}
