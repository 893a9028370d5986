package get

import (
	"bytes"
	"testing"
)

func FuzzJournal(f *testing.F) {
	f.Add(journalState{DoneAt: 1, PartEnd: 2}.marshal())
	f.Fuzz(func(t *testing.T, data []byte) {
		if s := parseJournal(data); s != (journalState{}) && !bytes.Equal(s.marshal(), data) {
			t.Errorf("%x was taken for %+v", data, s)
		}
	})
}
