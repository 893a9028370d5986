package stripe

import (
	"bytes"
	"math/rand/v2"
	"slices"

	"nlda/cryptex"
)

// salvageTries bounds the search for sound parity. Trying every choice could take millions of rounds.
const salvageTries = 256

// Salvage is the slow way to read a row. It also finds a block that was changed and given a matching checksum. Data blocks
// are checked by their tags. Parity blocks have no tags, so Salvage tries different sets of them until the reconstructed
// cells are authentic.
//
// The blocks in have must be in b as they were stored. On success every data block of the row is correct and still sealed,
// and forged holds the blocks in have that were wrong. Otherwise the error is cryptex.ErrForged.
func Salvage(b *Buffer, key *cryptex.StripeKey, row int, have ShardSet) (forged ShardSet, err error) {
	l := b.layout
	coder := newCoder(l)
	scratch := make([]byte, l.CellSize())
	inauthentic := func(shard int) bool {
		return key.Open(scratch, b.Payload(shard, row), l.CellIndex(shard, row)) != nil
	}
	var sound, want ShardSet
	var parity []int
	for shard := range l.Shards() {
		switch {
		case shard >= l.DataShards:
			if have.Has(shard) {
				parity = append(parity, shard)
			}
		case !have.Has(shard):
			want.Add(shard)
		case inauthentic(shard):
			want.Add(shard)
			forged.Add(shard)
		default:
			sound.Add(shard)
		}
	}
	missing := slices.Collect(want.All())
	if len(missing) > len(parity) {
		return forged, cryptex.ErrForged
	}

	// First try each run of consecutive parity blocks. If there is a block to spare, one of those runs is sure to avoid a
	// single forged block. After that, try random sets.
	rng := rand.New(rand.NewPCG(1, uint64(row)))
	for try := 0; len(missing) > 0; try++ {
		if try == salvageTries {
			return forged, cryptex.ErrForged
		}
		if try >= len(parity) {
			rng.Shuffle(len(parity), func(i, j int) { parity[i], parity[j] = parity[j], parity[i] })
		}
		use := sound
		for i := range missing {
			use.Add(parity[(try+i)%len(parity)])
		}
		if err := coder.reconstruct(b.row(row), use, want); err != nil {
			return forged, err
		}
		if !slices.ContainsFunc(missing, inauthentic) {
			break
		}
	}

	// The data is now known to be right, so it shows which parity is wrong.
	right := b.row(row)
	for shard := l.DataShards; shard < l.Shards(); shard++ {
		right[shard] = make([]byte, len(right[shard]))
	}
	if err := coder.encode(right); err != nil {
		return forged, err
	}
	for _, shard := range parity {
		if !bytes.Equal(right[shard], b.Payload(shard, row)) {
			forged.Add(shard)
		}
	}
	return forged, nil
}
