package gpu_test

import (
	"fmt"
	"log"

	"nlda/cryptex"
	"nlda/gpu"
	"nlda/stripe"
)

// With Auto the same program runs on hosts with and without a GPU. A small stripe like this one always stays on the CPU.
func ExampleOpen() {
	codec, err := gpu.Open(gpu.Auto, func(warning error) { log.Print(warning) })
	if err != nil {
		log.Fatal(err)
	}

	const text = "a small stream"
	ring := cryptex.NewKeyring()
	layout := stripe.Geometry{DataShards: 4, ParityShards: 2, ShardSize: 1 << 20}.Fit(len(text))
	label := stripe.Label{Archive: ring.Archive(), ID: stripe.NewID(), Key: ring.Current(), Layout: layout}
	key, err := label.DeriveKey(ring)
	if err != nil {
		log.Fatal(err)
	}
	buffer := stripe.NewBuffer(make([]byte, layout.BufferSize()), layout)
	copy(buffer.Spans(nil, 0, len(text))[0], text) // the text fits in one cell
	if err := codec.Encode(buffer, label, key); err != nil {
		log.Fatal(err)
	}

	last := layout.Shards() - 1
	fmt.Println("last parity block is intact:", label.Check(buffer.Blocks(last, 0, 1), last, 0) == nil)
	fmt.Println("stripes done on a GPU:", codec.Status().Stripes)

	// Check this error: it says that a GPU was caught computing wrongly after some of its work had been used.
	if err := codec.Close(); err != nil {
		log.Fatal(err)
	}
	// Output:
	// last parity block is intact: true
	// stripes done on a GPU: 0
}
