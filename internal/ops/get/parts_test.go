package get_test

import (
	"bytes"
	"testing"

	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/quirkfs"
	"nlda/internal/ops/get"
	"nlda/stripe"
)

func TestALargeFileIsWrittenInPartsToAParallelFileSystem(t *testing.T) {
	s := archivetest.New(t, stripe.Geometry{DataShards: 5, ParityShards: 1, ShardSize: 2 << 20}, 6)
	s.NextMemory = 1 << 30
	s.Restart(0, nil)
	want := map[string][]byte{"one-piece": s.Write("src/one-piece", 9_000_001), "pieces": s.Write("src/pieces", 27_000_003)}
	s.Put("src")
	s.Mount(quirkfs.Quirks{})
	s.Get("/src", "pfs/out", get.Options{})
	for name, data := range want {
		if !bytes.Equal(s.Read("back/out/src/"+name), data) {
			t.Errorf("%s differs", name)
		}
	}
}
