package stripe

import (
	"bytes"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"nlda/cryptex"
	"nlda/internal/dev/treetest"
)

func TestMain(m *testing.M) { treetest.Main(m) }

func drawGeometry(t *rapid.T) Geometry {
	return Geometry{rapid.IntRange(1, 14).Draw(t, "k"), rapid.IntRange(1, 12).Draw(t, "m"), rapid.IntRange(MinShardSize, 150_000).Draw(t, "size")}
}

func fill(b *Buffer, stream []byte) {
	for _, span := range b.Spans(nil, 0, len(stream)) {
		stream = stream[copy(span, stream):]
	}
}

type sample struct {
	*Buffer
	label  Label
	key    *cryptex.StripeKey
	stream []byte
}

func encoded(t rapid.TB, l Layout) sample {
	ring := cryptex.NewKeyring()
	s := sample{Buffer: NewBuffer(make([]byte, l.BufferSize()), l), label: Label{ring.Archive(), NewID(), ring.Current(), l}}
	s.stream = treetest.Bytes("stream", l.Capacity())
	fill(s.Buffer, s.stream)
	var err error
	if s.key, err = s.label.DeriveKey(ring); err == nil {
		err = CPU().Encode(s.Buffer, s.label, s.key)
	}
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func setOf(shards ...int) (s ShardSet) {
	for _, shard := range shards {
		s.Add(shard)
	}
	return s
}

func firstN(n int) (s ShardSet) { return setOf(rand.Perm(n)...) }

func TestLayouts(t *testing.T) {
	g := Geometry{120, 24, 1 << 20}
	for n, want := range map[int]Layout{
		0: {1, 24, 4096, 1}, 4016: {1, 24, 4096, 1}, 4017: {2, 24, 4096, 1}, 120 * 4016: {120, 24, 4096, 1},
		120*4016 + 1: {120, 24, 4160, 1}, 120*65456 + 1: {120, 24, 32832, 2}, 125_675_520: {120, 24, 65536, 16},
	} {
		if got := g.Fit(n); got != want {
			t.Errorf("Fit(%d) = %+v, want %+v", n, got, want)
		}
	}
	if full := g.Full(); full != (Layout{120, 24, 65536, 16}) || full.Capacity() != 125_675_520 {
		t.Errorf("Full = %+v", full)
	}
	for _, bad := range []Geometry{{0, 1, 4096}, {1, 0, 4096}, {233, 24, 4096}, {1 << 62, 1 << 62, 4096}, {1, 1, 4095}, {1, 1, 64<<20 + 1}} {
		if bad.Validate() == nil {
			t.Errorf("%+v is taken", bad)
		}
	}
}

func TestReshapeKeepsTheStream(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		g := drawGeometry(t)
		full := g.Full()
		n := rapid.IntRange(0, full.Capacity()).Draw(t, "n")
		fit := g.Fit(n)
		if err := errors.Join(full.Validate(), fit.Validate()); err != nil || fit.Capacity() < n || full.ShardSize() > g.ShardSize {
			t.Fatalf("full %+v, fit %+v: %v", full, fit, err)
		}
		b, stream := NewBuffer(make([]byte, max(full.BufferSize(), fit.BufferSize())), full), treetest.Bytes("s", n)
		fill(b, stream)
		if !b.Reshape(fit, n) || !bytes.Equal(bytes.Join(b.Spans(nil, 0, n), nil), stream) {
			t.Fatalf("the stream changed from %+v to %+v", full, fit)
		}
		if b.Reshape(fit, fit.Capacity()+1) {
			t.Fatal("a layout that is too small is taken")
		}
	})
}

func TestAnyMShardsOfARowCanGo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := drawGeometry(t).Full()
		if rapid.IntRange(0, 9).Draw(t, "wide") == 0 {
			l = rapid.SampledFrom([]Layout{{120, 24, 4096, 2}, {255, 1, 4096, 1}, {1, 255, 4096, 1}}).Draw(t, "layout")
		}
		s := encoded(t, l)
		rng := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		have, want := make([]ShardSet, l.Rows), make([]ShardSet, l.Rows)
		for row := range have {
			order, lost := rng.Perm(l.Shards()), min(l.ParityShards, rng.IntN(2*l.ParityShards+1))
			have[row] = setOf(order[lost:]...)
			for _, shard := range order[:lost] {
				clear(s.Blocks(shard, row, 1))
			}
		}
		offset := rng.IntN(l.Capacity())
		n := rng.IntN(l.Capacity() - offset + 1)
		l.Mark(want, offset, n)
		if forged, err := CPU().Decode(s.Buffer, s.key, have, want); err != nil || forged != nil {
			t.Fatalf("Decode = %v, %v", forged, err)
		}
		if !bytes.Equal(bytes.Join(s.Spans(nil, offset, n), nil), s.stream[offset:offset+n]) {
			t.Fatal("wrong bytes")
		}
	})
}

// The matrix is part of the format, so it is checked against arithmetic that owes nothing to the library.
func TestParityIsTheDocumentedCauchyCode(t *testing.T) {
	multiply := func(a, b int) (product int) {
		for ; b > 0; a, b = a<<1^(a>>7)*0x11d, b>>1 {
			product ^= a * (b & 1)
		}
		return product
	}
	var inverse [256]int
	for a := range 1 << 16 {
		if multiply(a>>8, a&255) == 1 {
			inverse[a>>8] = a & 255
		}
	}
	s := encoded(t, Layout{120, 24, 4096, 1})
	for shard := 120; shard < 144; shard++ {
		for _, at := range []int{0, 1000, 4031} {
			want := 0
			for column := range 120 {
				want ^= multiply(inverse[shard^column], int(s.Payload(column, 0)[at]))
			}
			if got := s.Payload(shard, 0)[at]; int(got) != want {
				t.Fatalf("byte %d of shard %d is %d, want %d", at, shard, got, want)
			}
		}
	}
}

func TestCheckCatchesEveryChangedByteAndPlace(t *testing.T) {
	s := encoded(t, Layout{3, 2, 4096, 2})
	block := s.Blocks(4, 1, 1)
	treetest.Must(t, s.label.Check(block, 4, 1))
	for i := range block {
		if block[i] ^= 0x10; s.label.Check(block, 4, 1) == nil {
			t.Fatalf("a change to byte %d passes", i)
		}
		block[i] ^= 0x10
	}
	other := s.label
	other.ID = NewID()
	if s.label.Check(block, 3, 1) == nil || s.label.Check(block, 4, 0) == nil || other.Check(block, 4, 1) == nil || s.label.Check(block[:100], 4, 1) == nil {
		t.Error("a misplaced block passes")
	}

	blank := make([]byte, len(block))
	s.label.Frame(blank, 4, 1)
	if crc32.Checksum(blank, crc32.MakeTable(crc32.Castagnoli)) != crc32.Checksum(block, crc32.MakeTable(crc32.Castagnoli)) {
		t.Error("the CRC of a whole block depends on its payload")
	}
}

func TestSalvage(t *testing.T) {
	l := Layout{6, 4, 4096, 1}
	for name, c := range map[string]struct {
		forged, absent []int
		lost           bool
	}{
		"nothing":                     {},
		"data":                        {forged: []int{0, 2, 3, 5}},
		"parity":                      {forged: []int{6}, absent: []int{1, 2, 3}},
		"parity that is not in a run": {forged: []int{1, 6, 8}, absent: []int{0}},
		"too much":                    {forged: []int{0, 6}, absent: []int{1, 2, 3}, lost: true},
	} {
		s := encoded(t, l)
		for _, shard := range c.forged {
			s.Payload(shard, 0)[shard] ^= 1
		}
		have := setOf(slices.DeleteFunc(rand.Perm(10), func(shard int) bool { return slices.Contains(c.absent, shard) })...)
		for _, shard := range c.absent {
			clear(s.Payload(shard, 0))
		}
		forged, err := Salvage(s.Buffer, s.key, 0, have)
		if c.lost != errors.Is(err, cryptex.ErrForged) || !c.lost && forged != setOf(c.forged...) {
			t.Errorf("%s: Salvage = %v, %v", name, slices.Collect(forged.All()), err)
		}
		data := []ShardSet{firstN(6)}
		rows, err := CPU().Decode(s.Buffer, s.key, data, data)
		if right := bytes.Equal(bytes.Join(s.Spans(nil, 0, l.Capacity()), nil), s.stream); err != nil || right == c.lost || (rows == nil) == c.lost {
			t.Errorf("%s: Decode = %v, %v; right bytes: %v", name, rows, err, right)
		}
	}
}

func FuzzParseHeader(f *testing.F) {
	header := Label{ID: ID{1}, Layout: Layout{120, 24, 65536, 16}}.header(143, 15)
	f.Add(header[:])
	f.Add([]byte("NLDA"))
	f.Fuzz(func(t *testing.T, block []byte) {
		label, shard, row, err := ParseHeader(block)
		if again := label.header(shard, row); err == nil && (!bytes.HasPrefix(block, again[:]) || label.Layout.ShardSize() > MaxShardSize) {
			t.Errorf("%x was read as %+v", block, label)
		}
	})
}

func BenchmarkEncode(b *testing.B) {
	s := encoded(b, Geometry{120, 24, 1 << 20}.Full())
	b.SetBytes(int64(len(s.stream)))
	for b.Loop() {
		treetest.Must(b, CPU().Encode(s.Buffer, s.label, s.key))
	}
}
