package spill

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"nlda/internal/dev/treetest"
)

var limits = map[string]int{"in memory": 1 << 30, "spilling midway": 20_000, "spilling at once": 0}

func TestSorter(t *testing.T) {
	for name, limit := range limits {
		s := NewSorter(limit)
		var want [][]byte
		for i := range 1000 {
			key := treetest.Bytes(fmt.Sprint(i), 1+i%3) // short, so that some are equal or start with others
			want = append(want, key)
			treetest.Must(t, s.Add(key, key))
		}
		slices.SortFunc(want, bytes.Compare)
		for range 2 {
			var got [][]byte
			for value, err := range s.Values() {
				treetest.Must(t, err)
				got = append(got, value)
			}
			if !slices.EqualFunc(got, want, bytes.Equal) || (s.disk == nil) != (name == "in memory") {
				t.Errorf("%s: %d values, spilt: %v", name, len(got), s.disk != nil)
			}
		}
		s.Close()
	}
}

func TestMap(t *testing.T) {
	for name, limit := range limits {
		m := NewMap(limit)
		for i := range 1500 {
			treetest.Must(t, m.Put(fmt.Sprint("\x00", i%1000), fmt.Append(nil, i)))
		}
		for key, want := range map[string]string{"\x000": "1000", "\x00499": "1499", "\x00999": "999", "\x001000": ""} {
			if got, err := m.Get(key); err != nil || string(got) != want {
				t.Errorf("%s: Get(%q) = %q, %v", name, key, got, err)
			}
		}
		m.Close()
	}
}

func TestAPipeKeepsItsOrder(t *testing.T) {
	const values = 3000
	for name, c := range map[string]struct {
		fileLimit int64
		tmp       string
		// ahead says that the sender ends before anything is received.
		ahead bool
	}{
		"with a file": {1 << 30, t.TempDir(), true}, "with a small file": {500, t.TempDir(), false},
		"without a file": {0, t.TempDir(), false}, "without TMPDIR": {1 << 30, t.TempDir() + "/none", false},
	} {
		t.Setenv("TMPDIR", c.tmp)
		p, sent := NewPipe[string](10, c.fileLimit), make(chan struct{})
		go func() {
			for i := range values {
				p.Send(new(fmt.Sprint(i)), 1)
			}
			p.CloseSend()
			close(sent)
		}()
		if c.ahead {
			<-sent
		}
		for i := range values {
			if got, err := p.Receive(); err != nil || got == nil || *got != fmt.Sprint(i) {
				t.Fatalf("%s: value %d is %v: %v", name, i, got, err)
			}
		}
		if got, err := p.Receive(); got != nil || err != nil || p.Send(new("late"), 1) {
			t.Errorf("%s: after the end it has %v: %v", name, got, err)
		}
	}
}
