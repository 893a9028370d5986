package jsonout

import (
	"maps"

	"nlda/fta"
)

// BenchCodec is the output of `bench codec`.
type BenchCodec struct {
	// PerCore is for the last geometry, which is the default one.
	PerCore float64      `json:"seal_encode_bytes_per_second_per_core"`
	Results []CodecSpeed `json:"results"`
}

// CodecSpeed has the speeds of one geometry on some cores or GPUs.
type CodecSpeed struct {
	DataShards   int             `json:"data_shards"`
	ParityShards int             `json:"parity_shards"`
	ShardSize    int             `json:"shard_size"`
	Cores        int             `json:"cores"`
	GPUs         int             `json:"gpus"`
	Encode       float64         `json:"seal_encode_bytes_per_second"`
	Open         float64         `json:"open_bytes_per_second"`
	Reconstruct  map[int]float64 `json:"reconstruct_bytes_per_second"`
	JoulesPerGB  float64         `json:"joules_per_gb,omitzero"`
}

// NewBenchCodec converts measured speeds.
func NewBenchCodec(speeds []fta.CodecSpeed) (all BenchCodec) {
	for _, s := range speeds {
		if s.Cores == 1 && s.GPUs == 0 {
			all.PerCore = s.Encode
		}
		reconstruct := maps.Clone(s.Decode)
		delete(reconstruct, 0)
		all.Results = append(all.Results, CodecSpeed{
			DataShards: s.Geometry.DataShards, ParityShards: s.Geometry.ParityShards, ShardSize: s.Geometry.ShardSize, Cores: s.Cores, GPUs: s.GPUs,
			Encode: s.Encode, Open: s.Decode[0], Reconstruct: reconstruct, JoulesPerGB: s.JoulesPerGB,
		})
	}
	return all
}

// BenchStore is the output of `bench store`.
type BenchStore struct {
	DataShards   int     `json:"data_shards"`
	ParityShards int     `json:"parity_shards"`
	ShardSize    int     `json:"shard_size"`
	Stripes      int     `json:"stripes"`
	Bytes        int64   `json:"bytes"`
	StoredBytes  int64   `json:"stored_bytes"`
	Write        float64 `json:"write_bytes_per_second"`
	Read         float64 `json:"read_bytes_per_second"`
}
