package stripe

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"

	"nlda/internal/dev/treetest"
)

// Wide stripes have a kernel of their own, which must agree with the library on parity and on any choice of lost shards.
func TestWideRowsAreCodedAsTheLibraryDoes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := Layout{DataShards: 8 * rapid.IntRange(2, 25).Draw(t, "runs"), ParityShards: rapid.IntRange(manyLost, 56).Draw(t, "parity")}
		size := blockAlign * rapid.IntRange(1, 40).Draw(t, "size")
		split := func(all []byte) (payloads [][]byte) {
			for shard := range l.Shards() {
				payloads = append(payloads, all[shard*size:(shard+1)*size:(shard+1)*size])
			}
			return payloads
		}
		want, c, plain := treetest.Bytes("row", l.Shards()*size), newCoder(l), newCoder(l)
		got := bytes.Clone(want)
		if plain.fast = false; plain.encode(split(want)) != nil || c.encode(split(got)) != nil || !bytes.Equal(got, want) {
			t.Fatal("the parity differs")
		}
		var have, wanted ShardSet
		order := make([]int, l.Shards())
		for i := range order {
			order[i] = i
		}
		lost := l.ParityShards - rapid.IntRange(0, 2).Draw(t, "spare")
		for i, shard := range rapid.Permutation(order).Draw(t, "order") {
			if i >= lost {
				have.Add(shard)
				continue
			}
			got[shard*size]++
			if shard < l.DataShards && i != 3 {
				wanted.Add(shard)
			} else {
				want[shard*size]++ // it must be left as it is
			}
		}
		if err := c.reconstruct(split(got), have, wanted); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("the row is reconstructed wrongly: %v", err)
		}
	})
}
