package stripe_test

import (
	"bytes"
	"fmt"
	"log"

	"nlda/cryptex"
	"nlda/stripe"
)

// This example encodes a stream into four data shards and two parity shards, loses two of them, and reads the stream back.
func Example() {
	stream := bytes.Repeat([]byte("nearline "), 50_000)
	layout := stripe.Geometry{DataShards: 4, ParityShards: 2, ShardSize: 1 << 20}.Fit(len(stream))

	// Every stripe gets a new ID, and so a key of its own.
	ring := cryptex.NewKeyring()
	label := stripe.Label{Archive: ring.Archive(), ID: stripe.NewID(), Key: ring.Current(), Layout: layout}
	key, err := label.DeriveKey(ring)
	if err != nil {
		log.Fatal(err)
	}

	written := stripe.NewBuffer(make([]byte, layout.BufferSize()), layout)
	rest := stream
	for _, span := range written.Spans(nil, 0, len(stream)) {
		rest = rest[copy(span, rest):]
	}
	if err := stripe.CPU().Encode(written, label, key); err != nil {
		log.Fatal(err)
	}

	// Shards 0 and 2 are lost. The reader loads the others, and notes for each row which blocks it has and which it wants.
	read := stripe.NewBuffer(make([]byte, layout.BufferSize()), layout)
	have, want := make([]stripe.ShardSet, layout.Rows), make([]stripe.ShardSet, layout.Rows)
	for _, shard := range []int{1, 3, 4, 5} {
		copy(read.Blocks(shard, 0, layout.Rows), written.Blocks(shard, 0, layout.Rows))
		for row := range have {
			have[row].Add(shard)
		}
	}
	layout.Mark(want, 0, len(stream))
	forged, err := stripe.CPU().Decode(read, key, have, want)
	if err != nil {
		log.Fatal(err)
	}

	fmt.Println("forged rows:", len(forged))
	fmt.Println("same stream:", bytes.Equal(bytes.Join(read.Spans(nil, 0, len(stream)), nil), stream))
	// Output:
	// forged rows: 0
	// same stream: true
}

// A stripe with little data has smaller shards, and then fewer data shards. It keeps all of its parity shards.
func ExampleGeometry_Fit() {
	geometry := stripe.Geometry{DataShards: 120, ParityShards: 24, ShardSize: 1 << 20}
	for _, size := range []int{geometry.Full().Capacity(), 1_000_000, 10_000} {
		layout := geometry.Fit(size)
		fmt.Printf("%d bytes: %d+%d shards of %d bytes\n", size, layout.DataShards, layout.ParityShards, layout.ShardSize())
	}
	// Output:
	// 125675520 bytes: 120+24 shards of 1048576 bytes
	// 1000000 bytes: 120+24 shards of 8448 bytes
	// 10000 bytes: 3+24 shards of 4096 bytes
}

// A stored block says where it belongs, and can be checked without a key.
func ExampleParseHeader() {
	label := stripe.Label{ID: stripe.NewID(), Layout: stripe.Layout{DataShards: 4, ParityShards: 2, BlockSize: 4096, Rows: 8}}
	block := make([]byte, label.Layout.BlockSize)
	label.Frame(block, 5, 3)

	parsed, shard, row, err := stripe.ParseHeader(block)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("shard %d, row %d: %v\n", shard, row, parsed.Check(block, shard, row))

	block[1000] ^= 1
	fmt.Println(parsed.Check(block, shard, row))
	// Output:
	// shard 5, row 3: <nil>
	// block 3 fails its checksum
}
