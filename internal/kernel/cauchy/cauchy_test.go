package cauchy

import (
	"bytes"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/klauspost/reedsolomon"
)

// randomShards lie at odd addresses, with a byte between them that nothing may write.
func randomShards(seed uint64, n, size int) (shards [][]byte, all []byte) {
	all = make([]byte, n*(size+1)+1)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(all)
	for i := range n {
		shards = append(shards, all[1+i*(size+1):][:size])
	}
	return shards, all
}

func reference(t testing.TB, data, parity int) reedsolomon.Encoder {
	coder, err := reedsolomon.New(data, parity, reedsolomon.WithCauchyMatrix(), reedsolomon.WithMaxGoroutines(2))
	if err != nil {
		t.Fatal(err)
	}
	return coder
}

func needKernel(t testing.TB) {
	if all := supported(); len(all) == 0 && os.Getenv("CI") != "" {
		t.Fatal("CI needs a processor with AVX2, or no kernel is tested")
	} else if len(all) == 0 {
		t.Skip("this processor has no kernel")
	} else if chosen() == nil || chosen().name != all[0].name {
		t.Fatalf("the %s kernel fails its own test", all[0].name)
	}
}

func compare(t *testing.T, seed uint64, data, parity, size int) {
	want, wantAll := randomShards(seed, data+parity, size)
	err := reference(t, data, parity).Encode(want)
	for _, k := range supported() {
		got, gotAll := randomShards(seed, data+parity, size)
		if k.encode(got[:data], got[data:]); err != nil || !bytes.Equal(gotAll, wantAll) {
			t.Fatalf("with %s, RS(%d,%d) on %d bytes differs from the plain product: %v", k.name, data, parity, size, err)
		}
	}
}

func TestEveryWidthGivesThePlainProduct(t *testing.T) {
	needKernel(t)
	for data := run; data < 256; data += run {
		for _, parity := range []int{1, 8, 13, 24, 25, 256 - data} {
			compare(t, uint64(data), data, min(parity, 256-data), Align*(1+(data+parity)%5))
		}
	}
	compare(t, 1, 120, 24, 65536-Align)
}

func FuzzEncode(f *testing.F) {
	f.Add(uint64(1), uint8(14), uint8(23), uint8(40))
	f.Fuzz(func(t *testing.T, seed uint64, runs, parity, length uint8) {
		needKernel(t)
		data := run * (1 + int(runs)%31)
		compare(t, seed, data, 1+int(parity)%(256-data), Align*(1+int(length)))
	})
}

func BenchmarkEncode(b *testing.B) {
	needKernel(b)
	const data, parity, size, gap = 120, 24, 65536 - Align, 6 * Align
	all, shards := make([]byte, (data+parity)*(size+gap)), make([][]byte, data+parity)
	for i := range shards {
		shards[i] = all[i*(size+gap):][:size]
		shards[i][0] = byte(i)
	}
	clear(all)
	plain := reference(b, data, parity)
	encoders := map[string]func(){"klauspost": func() { _ = plain.Encode(shards) }}
	for _, k := range supported() {
		encoders[k.name] = func() { k.encode(shards[:data], shards[data:]) }
	}
	for name, encode := range encoders {
		b.Run(name, func(b *testing.B) {
			for b.SetBytes(data * size); b.Loop(); {
				encode()
			}
		})
	}
}
