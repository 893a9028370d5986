package posix

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestPartsOfAWriteEndAtMultiplesOfTheirSize(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	random, data := rand.New(source), make([]byte, 3*partSize)
	_, _ = source.Read(data)
	for _, offset := range []int64{0, 1, partSize - 1, partSize, 5*partSize + 77} {
		whole := part{offset: offset, spans: slices.Collect(slices.Chunk(data, 1+random.IntN(2*partSize)))}
		parts, at := whole.split(), offset
		for i, p := range parts {
			got := bytes.Join(p.spans, nil)
			if p.offset != at || p.size > partSize || i > 0 && at%partSize != 0 || !bytes.Equal(got, data[at-offset:][:p.size]) {
				t.Errorf("part %d of a write at %d has %d bytes at %d", i, offset, p.size, p.offset)
			}
			at += p.size
		}
		if at != offset+int64(len(data)) {
			t.Errorf("the parts of a write at %d end at %d", offset, at)
		}
	}
}
