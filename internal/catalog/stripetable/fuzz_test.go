package stripetable

import (
	"testing"

	"nlda/internal/dev/recordtest"
)

func FuzzStripe(f *testing.F) {
	recordtest.Fuzz(f, &Stripe{State: Live, DataShards: 1, BlockSize: 4096, Rows: 1, Shards: []Shard{{Disk: "000"}, {Defective: true}}})
}
