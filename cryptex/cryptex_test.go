package cryptex

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"strings"
	"testing"
)

func TestKeyringText(t *testing.T) {
	ring := NewKeyring()
	text := string(ring.Marshal())
	secret := text[len(text)-65 : len(text)-1]
	again, err := ParseKeyring([]byte("\n" + strings.ReplaceAll(text, "\n", " \r\n\n")))
	if err != nil || string(again.Marshal()) != text {
		t.Fatalf("after a round trip: %v", err)
	}
	for bad, want := range map[string]string{
		"":                     "holds no key",
		secret:                 "line 1: this is not a keyring",
		"nlda-keyring 2\n":     "newer release",
		text[:len(text)-5]:     `line 4: expected "key"`,
		text + "key " + secret: "line 5",
		text[:len(text)-65] + strings.Repeat("0", 64):                           "line 4: the key does not match its fingerprint",
		strings.Replace(text, ring.Archive().String(), ArchiveID{}.String(), 1): "does not match its fingerprint",
	} {
		_, err := ParseKeyring([]byte(bad))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secret[:16]) {
			t.Errorf("want %q and no secret, got %v", want, err)
		}
	}
}

// The cipher text is plain AES-256-CTR under the documented key, which is what a GPU has to match.
func TestCellIsCounterMode(t *testing.T) {
	ring := NewKeyring()
	key := must(ring.StripeKey(ring.Current(), []byte("label")))
	plain := bytes.Repeat([]byte("results "), 100)
	cell := append(bytes.Clone(plain), make([]byte, TagSize)...)
	key.Seal(cell, 0x0102)

	derived := must(hkdf.Key(sha256.New, ring.keys[0].secret[:], ring.archive[:], "nlda/1 stripe label", 32))
	want := make([]byte, len(plain))
	cipher.NewCTR(must(aes.NewCipher(derived)), []byte{10: 1, 11: 2, 15: 2}).XORKeyStream(want, plain)
	if !bytes.Equal(cell[:len(plain)], want) {
		t.Error("the cell is not the counter-mode stream")
	}
	if key.Secret() != [32]byte(derived) || key.Tag(want, 0x0102) != [TagSize]byte(cell[len(plain):]) {
		t.Error("Secret and Tag do not give the cell that Seal gives")
	}

	out := make([]byte, len(plain))
	if err := key.Open(out, cell, 0x0102); err != nil || !bytes.Equal(out, plain) {
		t.Errorf("Open: %v", err)
	}
	if err := key.Open(out, cell, 0x0103); !errors.Is(err, ErrForged) {
		t.Errorf("at another index: %v", err)
	}
	if err := must(ring.StripeKey(ring.Current(), []byte("other"))).Open(out, cell, 0x0102); !errors.Is(err, ErrForged) {
		t.Errorf("in another stripe: %v", err)
	}
	if _, err := NewKeyring().StripeKey(ring.Current(), nil); !errors.Is(err, ErrUnknownKey) {
		t.Errorf("with another keyring: %v", err)
	}
}

func TestBoxBindsScopeAndPlace(t *testing.T) {
	ring := NewKeyring()
	sealed := ring.Box("dir").Seal([]byte("value"), []byte("here"))
	if bytes.Equal(sealed, ring.Box("dir").Seal([]byte("value"), []byte("here"))) {
		t.Error("a nonce was used twice")
	}
	next := key{secret: [32]byte{1}}
	next.id = ring.fingerprint(next)
	ring.keys = append(ring.keys, next)
	if value, err := ring.Box("dir").Open(sealed, []byte("here")); err != nil || string(value) != "value" {
		t.Errorf("with an older key: %q, %v", value, err)
	}
	for _, wrong := range [][2]string{{"other", "here"}, {"dir", "there"}} {
		if _, err := ring.Box(wrong[0]).Open(sealed, []byte(wrong[1])); !errors.Is(err, ErrForged) {
			t.Errorf("in %q: %v", wrong, err)
		}
	}
}

func TestNameHashDependsOnAll(t *testing.T) {
	namer := NewNamer([32]byte{1}, [16]byte{1})
	first := namer.Hash("a")
	seen := map[[16]byte]bool{
		first: true, namer.Hash("b"): true,
		NewNamer([32]byte{2}, [16]byte{1}).Hash("a"): true, NewNamer([32]byte{1}, [16]byte{2}).Hash("a"): true,
	}
	if len(seen) != 4 || namer.Hash("a") != first {
		t.Errorf("hashes: %v", seen)
	}
}

func FuzzParseKeyring(f *testing.F) {
	f.Add(NewKeyring().Marshal())
	f.Fuzz(func(t *testing.T, text []byte) {
		if ring, err := ParseKeyring(text); err == nil {
			if again, err := ParseKeyring(ring.Marshal()); err != nil || again.Current() != ring.Current() {
				t.Errorf("it does not survive a round trip: %v", err)
			}
		}
	})
}

func FuzzBoxOpen(f *testing.F) {
	box := NewKeyring().Box("scope")
	f.Add(box.Seal([]byte("value"), nil))
	f.Add([]byte{1})
	f.Fuzz(func(t *testing.T, sealed []byte) {
		if value, err := box.Open(sealed, nil); err == nil && string(value) != "value" {
			t.Errorf("forged %q", value)
		}
	})
}

// The newest key may be from a rotation that never ends, and so must not seal anything before the catalog lists it.
func TestAReloadSealsWithTheKeyThatIsInUse(t *testing.T) {
	running := NewKeyring()
	inUse := running.Rotated()
	running.Follow(func() (*Keyring, error) { return inUse.Rotated(), nil })
	if _, err := running.Box("scope").Open(inUse.Box("scope").Seal([]byte("value"), nil), nil); err != nil {
		t.Fatal(err)
	}
	if len(running.Keys()) != 3 || running.Current() != inUse.Current() {
		t.Errorf("of the keys %v it seals with %s, want %s", running.Keys(), running.Current(), inUse.Current())
	}
}
