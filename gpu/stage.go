package gpu

import (
	"bytes"
	"errors"
	"hash/crc32"

	"nlda/cryptex"
	"nlda/gpu/internal/cuda"
	"nlda/stripe"
)

// staged is a row that has been through a kernel. It lies in a stream's pinned memory, and the stripe is still as it was.
// That costs a copy each way, and is why a GPU can fail or hang at any moment without harm.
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
// A tag cannot show damage that was done before it was made, or after it was checked. So the kernel adds a witness, with
// which all that it read and wrote sums to ones, and that sum is checked here by way of the checksums.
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

// linearSum is CRC32C without its two inversions, so that the sum of several is that of their data's sum.
func linearSum(data []byte) uint32 {
	return ^crc32.Update(^uint32(0), crc32.MakeTable(crc32.Castagnoli), data)
}
