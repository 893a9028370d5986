package keystate

import (
	"testing"

	"nlda/cryptex"
	"nlda/internal/dev/recordtest"
)

func FuzzArchive(f *testing.F) { recordtest.Fuzz(f, &SecretRecord{[32]byte{1}}) }

func FuzzRetired(f *testing.F) { recordtest.Fuzz(f, &RetiredRecord{Barred: []cryptex.KeyID{{1}}}) }

func FuzzKeys(f *testing.F) { recordtest.Fuzz(f, &ListRecord{[]cryptex.KeyID{{1}, {2}}}) }
