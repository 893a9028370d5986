package cryptex_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log"

	"nlda/cryptex"
)

// A sealed value opens only in the scope and at the place that it was sealed for.
func ExampleBox() {
	box := cryptex.NewKeyring().Box("directory 7")
	sealed := box.Seal([]byte("results.h5"), []byte("row 1"))

	value, err := box.Open(sealed, []byte("row 1"))
	fmt.Println(string(value), err)

	_, err = box.Open(sealed, []byte("row 2"))
	fmt.Println(err)
	// Output:
	// results.h5 <nil>
	// authentication failed
}

// A cell is sealed in place, and opens only at its own index in the stripe.
func ExampleStripeKey() {
	ring := cryptex.NewKeyring()
	label := []byte(rand.Text()) // a label must never be used for other data
	key, err := ring.StripeKey(ring.Current(), label)
	if err != nil {
		log.Fatal(err)
	}

	const text = "the first cell"
	cell := make([]byte, len(text)+cryptex.TagSize)
	copy(cell, text)
	key.Seal(cell, 0)

	opened := make([]byte, len(text))
	err = key.Open(opened, cell, 0)
	fmt.Println(string(opened), err)
	fmt.Println(key.Open(opened, cell, 1))
	// Output:
	// the first cell <nil>
	// authentication failed
}

// After a rotation the new key seals, and old values open for as long as the old key is kept.
func ExampleKeyring_Rotated() {
	old := cryptex.NewKeyring()
	sealed := old.Box("scope").Seal([]byte("old value"), nil)

	rotated := old.Rotated()
	value, err := rotated.Box("scope").Open(sealed, nil)
	fmt.Println(len(rotated.Keys()), "keys:", string(value), err)

	onlyNew, err := rotated.Without(old.Current())
	if err != nil {
		log.Fatal(err)
	}
	_, err = onlyNew.Box("scope").Open(sealed, nil)
	fmt.Println("unknown key:", errors.Is(err, cryptex.ErrUnknownKey))
	// Output:
	// 2 keys: old value <nil>
	// unknown key: true
}

func ExampleParseKeyring() {
	ring := cryptex.NewKeyring()
	text := ring.Marshal() // this holds the secret keys

	parsed, err := cryptex.ParseKeyring(text)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(parsed.Archive() == ring.Archive(), parsed.Current() == ring.Current())
	// Output: true true
}
