package gcm

import (
	"bytes"
	"fmt"
	"testing"

	"nlda/internal/treetest"
)

// underTest is the kernel wherever it can run, even if its self-test would have ruled it out.
func underTest(t testing.TB, key *[32]byte) Cipher {
	if supported() {
		return makeKernel(key)
	}
	c, err := New(key)
	treetest.Must(t, err)
	return c
}

func compare(t *testing.T, seed string, plain []byte, align int) {
	key, nonce := (*[32]byte)(treetest.Bytes(seed, 32)), Nonce(treetest.Bytes(seed+"nonce", 12))
	reference, err := newStandard(key)
	treetest.Must(t, err)
	want := append(bytes.Clone(plain), make([]byte, TagSize)...)
	const guard = 0xee
	mem := bytes.Repeat([]byte{guard}, align+len(want)+groupSize)
	cell := mem[align:][:len(want)]
	copy(cell, plain)

	c := underTest(t, key)
	c.Seal(cell, nonce)
	reference.Seal(want, nonce)
	if !bytes.Equal(cell, want) {
		t.Fatalf("%d bytes at %d are sealed wrongly", len(plain), align)
	}
	reference.Tag(nil, Nonce{})
	reference.Tag(plain, Nonce{}) // what it remembers must serve other nonces, and no other length
	if tag := [TagSize]byte(want[len(plain):]); c.Tag(want[:len(plain)], nonce) != tag || reference.Tag(want[:len(plain)], nonce) != tag {
		t.Fatalf("the cipher text of %d bytes is given another tag", len(plain))
	}
	for _, at := range []int{0, len(plain) / 2, max(0, len(plain)-1), len(want) - 1} {
		opened := make([]byte, len(plain))
		if want[at] ^= 0x80; c.Open(opened, want, nonce) || bytes.Count(opened, []byte{0}) != len(plain) {
			t.Fatalf("a change to byte %d of %d passes, or leaves text behind", at, len(want))
		}
		want[at] ^= 0x80
	}
	if !c.Open(cell, cell, nonce) || !bytes.Equal(cell[:len(plain)], plain) {
		t.Fatalf("%d bytes at %d do not open", len(plain), align)
	}
	if bytes.Count(mem[:align], []byte{guard})+bytes.Count(mem[align+len(want):], []byte{guard}) != align+groupSize {
		t.Fatalf("%d bytes at %d were overrun", len(plain), align)
	}
}

func TestSameAsTheStandardLibrary(t *testing.T) {
	plain := treetest.Bytes("plain", 70_000)
	for n := range 4*groupSize + 40 {
		compare(t, fmt.Sprint(n), plain[:n], n%61)
	}
	for align := range 64 {
		compare(t, "cell", plain[:65456+align], align)
	}
	if usable() != supported() {
		t.Error("the self-test fails")
	}
}

func FuzzSameAsTheStandardLibrary(f *testing.F) {
	f.Add("key", make([]byte, 700), uint8(3))
	f.Fuzz(func(t *testing.T, seed string, plain []byte, align uint8) { compare(t, seed, plain, int(align)) })
}

func BenchmarkSeal(b *testing.B) {
	reference, err := newStandard(new([32]byte))
	treetest.Must(b, err)
	for name, c := range map[string]Cipher{"chosen": underTest(b, new([32]byte)), "standard": reference} {
		b.Run(name, func(b *testing.B) {
			cell := make([]byte, 65472)
			b.SetBytes(int64(len(cell)))
			for b.Loop() {
				c.Seal(cell, Nonce{})
			}
		})
	}
}
