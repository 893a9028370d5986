package crc32c

import (
	"hash/crc32"
	"math/rand/v2"
	"testing"
)

func TestSameAsTheLibrary(t *testing.T) {
	if usable() != supported() {
		t.Fatal("the kernel has failed its self-test")
	}
	rng, data := rand.New(rand.NewPCG(1, 1)), make([]byte, 70_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // which never fails
	for n := range 3000 {
		for _, part := range [][]byte{data[rng.IntN(64):][:n], data[n:]} {
			if got, want := Checksum(part), crc32.Checksum(part, table); got != want {
				t.Fatalf("%d bytes have the checksum %08x, not %08x", len(part), want, got)
			}
		}
	}
}

func BenchmarkChecksum(b *testing.B) {
	data := make([]byte, 65472)
	for name, sum := range map[string]func([]byte) uint32{"ours": Checksum, "library": func(p []byte) uint32 { return crc32.Checksum(p, table) }} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(data)))
			for b.Loop() {
				sum(data)
			}
		})
	}
}
