package speed

import (
	"runtime"
	"strings"
	"testing"

	"nlda/cryptex"
	"nlda/stripe"
)

// idleDecoder encodes, but only pretends to decode.
type idleDecoder struct{ stripe.Codec }

func (idleDecoder) Decode(*stripe.Buffer, *cryptex.StripeKey, []stripe.ShardSet, []stripe.ShardSet) ([]int, error) {
	return nil, nil
}

func TestBenchCodecGivesNoFigureForWrongWork(t *testing.T) {
	runs := []codecRun{{Codec: idleDecoder{stripe.CPU()}, cores: runtime.GOMAXPROCS(0)}}
	if _, err := benchGeometry(t.Context(), stripe.Geometry{DataShards: 4, ParityShards: 2, ShardSize: 128 << 10}, runs, CodecOptions{}); err == nil || !strings.Contains(err.Error(), "does not give back") {
		t.Errorf("got %v", err)
	}
}
