package archivetest

import (
	"os"
	"testing"

	"nlda/internal/dev/treetest"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/health"
	"nlda/internal/ops/put"
	"nlda/internal/ops/snapshot"
)

// NewRich returns a site whose catalog has every kind of row that names or data depend on, some from before its snapshot and some
// from after.
func NewRich(t *testing.T) *Site {
	s := NewQuick(t, Tiny, 5)
	for name, size := range map[string]int{"src/large": 110_000, "src/d/small": 300, "src/d/replaced": 10, "src/old/junk": 20, "src/empty": 0} {
		s.Write(name, size)
	}
	treetest.Must(t, os.Link(s.At("src/d/small"), s.At("src/link")))
	s.Put("src")
	s.Remove("/src/old")
	treetest.Must(t, snapshot.Take(t.Context(), s.Handle))

	s.Write("src/d/replaced", 11)
	s.Write("new/sub/large", 60_000)
	s.Write("new/sub/removed", 5)
	s.Expect(nil, Err(put.Run(t.Context(), s.Handle, []string{s.At("src/d/replaced")}, "/src/d", put.Options{})))
	s.Put("new")
	s.Remove("/new/sub/removed")
	s.Rename("/src/empty", "/new/empty")
	s.Expect(nil, Err(edit.Chmod(t.Context(), s.Handle, "775", []string{"/"}, edit.ChangeOptions{})))
	s.Expect(nil, Err(health.Scrub(t.Context(), s.Handle, health.ScrubOptions{})))
	return s
}

// NewChangeable returns a site that has /src/a, /src/d/b and, in the trash, /src/gone. The local directory new is ready to be put.
func NewChangeable(t *testing.T) *Site {
	s := NewQuick(t, Tiny, 6)
	for _, name := range []string{"src/a", "src/d/b", "src/gone", "new/c"} {
		s.Write(name, 60_000)
	}
	s.Put("src")
	s.Remove("/src/gone")
	return s
}
