package gpu

import (
	"bytes"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"slices"
	"unsafe"

	"nlda/gpu/internal/cuda"
	"nlda/internal/kernel/crc32c"
	"nlda/stripe"
)

var (
	errDamaged = errors.New("a row was damaged in its memory or on the way")
	// errAstray is worse, since bytes that have not arrived in the right place may have gone to another.
	errAstray = errors.New("what it copied into a stripe did not arrive as it should")
)

// staged is one row on its way through a stream. The stream's memory has the same parts on the host and on the device:
//
//	| Plan | Folding | folds of the results | other folds | slots |
//
// The other folds are those of the inputs when a row is opened, and those of what is read back when it is sealed. The host's slots are
// used only if the device cannot reach the stripe.
type staged struct {
	*plan
	*folder
	device *device
	stream *cuda.Stream
	buffer *stripe.Buffer
	layout stripe.Layout
	row    int
	// inPlace says that the device copies from and to the stripe itself.
	inPlace bool

	memory                                 []byte
	foldingAt, resultsAt, otherAt, slotsAt int
	// before has the checksum of each input, and after that of each slot that the kernel has written.
	before, after []uint32
	// tags has one for each shard. Only encoding uses it.
	tags []tag
}

func (s *staged) text(shard int) []byte { return s.buffer.Payload(shard, s.row)[:s.layout.CellSize()] }
func (s *staged) storedTag(shard int) []byte {
	return s.buffer.Payload(shard, s.row)[s.layout.CellSize():]
}
func (s *staged) slotAt(slot int) int    { return s.slotsAt + slot*s.layout.BlockSize }
func (s *staged) pinned(slot int) []byte { return s.memory[s.slotAt(slot):][:s.layout.CellSize()] }

func (s *staged) folds(at, slot int) folds { return s.memory[at+slot*2*foldSize:][:2*foldSize] }

// reachable returns the memory that the device copies a shard's text from and to.
func (s *staged) reachable(shard int) []byte {
	if s.inPlace {
		return s.text(shard)
	}
	return s.pinned(s.slot(shard))
}

// cells describes the shards from the first to the last of a list.
func (s *staged) cells(shards []int) cuda.Cells {
	first, last := shards[0], shards[len(shards)-1]
	c := cuda.Cells{First: s.reachable(first), At: s.slotAt(s.slot(first)), Count: last + 1 - first, HostGap: s.layout.BlockSize, SlotGap: s.layout.BlockSize}
	if last > first {
		c.HostGap = int(uintptr(unsafe.Pointer(&s.reachable(first + 1)[0])) - uintptr(unsafe.Pointer(&c.First[0])))
	}
	return c
}

func (s *staged) fold(slots, into int) cuda.Step {
	return cuda.Launch(s.device.fold, slots, lanes, s.foldingAt, into)
}

// prepare lays out the stream's memory, and fills in what the device is to read. It returns all of that but the table.
func (s *staged) prepare() (header []byte, err error) {
	const align = 256
	header = s.marshal(s.layout, s.key, s.row)
	s.foldingAt = roundUp(len(header), align)
	s.resultsAt = s.foldingAt + roundUp(3*4+tableSize, align)
	s.otherAt = s.resultsAt + (s.witness()+1)*2*foldSize
	s.slotsAt = s.otherAt + s.spare*2*foldSize
	header = append(header, zeros[len(header):s.foldingAt]...)
	for _, n := range []int{s.layout.CellSize(), s.layout.BlockSize, s.slotsAt - s.foldingAt} {
		header = binary.LittleEndian.AppendUint32(header, uint32(n/columnSize))
	}
	if s.memory, err = s.stream.Memory(s.slotAt(s.witness() + 2)); err != nil {
		return nil, err
	}
	copy(s.memory[copy(s.memory, header):], s.table)
	clear(s.folds(s.resultsAt, s.witness())) // or the folds of the last row would pass for this one's
	for i := 0; !s.inPlace && i < len(s.inputs); i++ {
		copy(s.reachable(s.inputs[i]), s.text(s.inputs[i]))
	}
	return header, nil
}

// compute has the device work out a row. The results stay there, and the stripe is not changed.
//
// A tag or a checksum from the device cannot reveal damage that came before it. So the kernel also writes a witness, chosen so that the XOR
// of all that it has read and written is all ones. That is checked on the checksums, which are linear. When a row is sealed, those of the
// inputs are the host's own. When it is opened, they come from the same reads as the tags, which must match the stored ones.
func (s *staged) compute() error {
	header, err := s.prepare()
	if err != nil {
		return err
	}
	steps, kernel, foldsEnd := []cuda.Step{cuda.CopyIn(0, len(header)+tableSize), s.cells(s.inputs).In}, s.device.seal, s.otherAt
	if s.opening {
		steps, kernel, foldsEnd = append(steps, s.fold(s.spare, s.otherAt)), s.device.open, s.slotsAt
	}
	blocks := roundUp(s.layout.CellSize()/columnSize, threads) / threads
	steps = append(steps, cuda.Launch(kernel, blocks, threads, 0, s.slotsAt), s.fold(s.witness()+1, s.resultsAt),
		cuda.CopyOut(0, foldsEnd), cuda.CopyOut(s.slotAt(s.witness()+1), s.layout.CellSize()))
	if err := s.stream.Run(steps...); err != nil {
		return err
	}

	s.before, s.after = make([]uint32, len(s.inputs)), make([]uint32, s.witness()+1)
	sum := s.ofOnes ^ s.ofZeros
	for i, shard := range s.inputs {
		if s.opening {
			s.before[i] = s.sumOf(s.folds(s.otherAt, s.slot(shard)))
		} else {
			s.before[i] = crc32c.Checksum(s.text(shard))
		}
		sum ^= s.before[i] ^ s.ofZeros
	}
	for _, slot := range s.written() {
		s.after[slot] = s.sumOf(s.folds(s.resultsAt, slot))
		sum ^= s.after[slot] ^ s.ofZeros
	}
	hashesRight, planWhole := s.hashesAddUp(), bytes.HasPrefix(s.memory, header) && bytes.HasPrefix(s.memory[len(header):], s.table)
	if !s.device.accepts(sum == 0 && hashesRight && planWhole) {
		return errDamaged
	}
	return nil
}

// written returns the slots that the kernel has written, but for the total.
func (s *staged) written() []int {
	slots := slices.Concat(s.inputs, s.outputs)
	for i, shard := range slots {
		slots[i] = s.slot(shard)
	}
	for slot := s.spare; slot <= s.witness(); slot++ {
		slots = append(slots, slot)
	}
	return slots
}

// inputHash returns the fold for GHASH of the cipher text of an input, and outputHash that of a reconstructed cell, by its index.
func (s *staged) inputHash(shard int) []byte {
	if s.opening {
		return s.folds(s.otherAt, s.slot(shard)).forHash()
	}
	return s.folds(s.resultsAt, s.slot(shard)).forHash()
}

func (s *staged) outputHash(out int) []byte { return s.folds(s.resultsAt, s.spare+out).forHash() }

// hashesAddUp checks the device's work on the tags against the host's. The total is the XOR of the cipher texts, so the XOR of their
// folds must give the tag that the host gets from the total.
func (s *staged) hashesAddUp() bool {
	sum := make([]byte, foldSize)
	for _, shard := range s.inputs {
		subtle.XORBytes(sum, sum, s.inputHash(shard))
	}
	for out := range s.witness() - s.spare {
		subtle.XORBytes(sum, sum, s.outputHash(out))
	}
	return s.tagOf(sum, 0) == s.key.Tag(s.pinned(s.witness()+1), 0)
}

// holdsResult reports whether some text is what the device has in a shard's slot.
func (s *staged) holdsResult(shard int, text []byte) bool {
	return s.device.accepts(crc32c.Checksum(text) == s.after[s.slot(shard)])
}

// checkArrival has the host check the results for some shards, which the device has copied out.
func (s *staged) checkArrival(shards ...int) error {
	switch {
	case !slices.ContainsFunc(shards, func(shard int) bool { return !s.holdsResult(shard, s.reachable(shard)) }):
		return nil
	case s.inPlace:
		return errAstray
	}
	return errDamaged
}

// takeResults copies the results for some shards to the stripe, unless the device has.
func (s *staged) takeResults(shards []int) {
	for i := 0; !s.inPlace && i < len(shards); i++ {
		copy(s.text(shards[i]), s.reachable(shards[i]))
	}
}

// toggle encrypts or decrypts a shard's text in the stripe, and leaves its tag alone.
func (s *staged) toggle(shard int) {
	kept := tag(s.storedTag(shard))
	s.key.Seal(s.buffer.Payload(shard, s.row), s.layout.CellIndex(shard, s.row))
	copy(s.storedTag(shard), kept[:])
}

// wipe clears the key and the data from the device.
func (s *staged) wipe() error { return s.stream.Run(cuda.Wipe(0, len(s.memory))) }
