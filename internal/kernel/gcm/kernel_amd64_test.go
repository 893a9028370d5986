package gcm

import (
	"bytes"
	"fmt"
	"testing"

	"nlda/internal/dev/treetest"
)

// underTest has each kernel that can run, even if its self-test would have ruled it out, and the standard library.
func underTest(t testing.TB, key *[32]byte) map[string]Cipher {
	c, err := newStandard(key)
	treetest.Must(t, err)
	all := map[string]Cipher{"standard": c}
	for _, group := range supported() {
		all[fmt.Sprint(group, "-bit")] = makeKernel(key, group)
	}
	return all
}

func compare(t *testing.T, seed string, plain []byte, align int) {
	key, nonce := (*[32]byte)(treetest.Bytes(seed, 32)), Nonce(treetest.Bytes(seed+"nonce", 12))
	all := underTest(t, key)
	for name, c := range all {
		t.Run(name, func(t *testing.T) { compareOne(t, c, all["standard"], nonce, plain, align) })
	}
}

func compareOne(t *testing.T, c, reference Cipher, nonce Nonce, plain []byte, align int) {
	want := append(bytes.Clone(plain), make([]byte, TagSize)...)
	const guard = 0xee
	mem := bytes.Repeat([]byte{guard}, align+len(want)+wideGroup)
	cell := mem[align:][:len(want)]
	copy(cell, plain)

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
	if bytes.Count(mem[:align], []byte{guard})+bytes.Count(mem[align+len(want):], []byte{guard}) != align+wideGroup {
		t.Fatalf("%d bytes at %d were overrun", len(plain), align)
	}
}

func TestSameAsTheStandardLibrary(t *testing.T) {
	plain := treetest.Bytes("plain", 70_000)
	for n := range 4*wideGroup + 40 {
		compare(t, fmt.Sprint(n), plain[:n], n%61)
	}
	for align := range 64 {
		compare(t, "cell", plain[:65456+align], align)
	}
	if all := supported(); len(all) > 0 && chosen() != all[0] {
		t.Error("the self-test fails")
	}
}

func FuzzSameAsTheStandardLibrary(f *testing.F) {
	f.Add("key", make([]byte, 700), uint8(3))
	f.Fuzz(func(t *testing.T, seed string, plain []byte, align uint8) { compare(t, seed, plain, int(align)) })
}

func BenchmarkSeal(b *testing.B) {
	for name, c := range underTest(b, new([32]byte)) {
		b.Run(name, func(b *testing.B) {
			cell := make([]byte, 65472)
			b.SetBytes(int64(len(cell)))
			for b.Loop() {
				c.Seal(cell, Nonce{})
			}
		})
	}
}
