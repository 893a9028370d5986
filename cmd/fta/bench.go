package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"nlda/fta"
	"nlda/gpu"
	"nlda/internal/host/config"
	"nlda/stripe"
)

func (a *app) benchCommand() *cobra.Command {
	return group("bench", "Measure this host's codec, or an archive's store", a.benchCodecCommand(), a.benchStoreCommand())
}

type jsonBenchCodec struct {
	// PerCore is for the last geometry, which is the default one.
	PerCore float64          `json:"seal_encode_bytes_per_second_per_core"`
	Results []jsonCodecSpeed `json:"results"`
}

type jsonCodecSpeed struct {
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

func (a *app) benchCodecCommand() *cobra.Command {
	size, shardSize, least := config.Size(512<<20), config.Default().ShardSize, config.Duration{Duration: 300 * time.Millisecond}
	cmd := &cobra.Command{
		Use:   "codec",
		Short: "Measure sealing, coding and reconstruction on this host",
		Long: `Measures the code that put and get use, from RS(20,4) to RS(120,24): on one core, on all, and on the
GPUs if there are any. It needs no archive, and checks all that it decodes.`,
		Example: "  fta bench codec\n  fta bench codec --codec gpu --time 5s --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			a.started = true
			opts := fta.BenchCodecOptions{Codec: cmp.Or(gpu.Mode(a.codec), gpu.Auto), Bytes: int(size), Time: least.Duration, Warn: printWarning}
			for _, m := range []int{4, 12, 24} {
				opts.Geometries = append(opts.Geometries, stripe.Geometry{DataShards: 5 * m, ParityShards: m, ShardSize: int(shardSize)})
			}
			if err := checkBenchSize(size, opts.Geometries[len(opts.Geometries)-1]); err != nil {
				return err
			}
			speeds, err := fta.BenchCodec(cmd.Context(), opts)
			if err != nil {
				return err
			} else if a.json {
				return printJSON(a, newJSONBenchCodec(speeds))
			}
			return a.printCodecSpeeds(speeds)
		},
	}
	cmd.Flags().Var(&size, "size", "how much data to go round; it should be more than the caches hold")
	cmd.Flags().Var(&shardSize, "shard-size", "size of a shard")
	cmd.Flags().Var(&least, "time", "measure each figure for at least this long")
	a.jsonFlag(cmd)
	return cmd
}

// checkBenchSize keeps a slip of the finger from bringing on the kernel's out-of-memory killer.
func checkBenchSize(n config.Size, widest stripe.Geometry) error {
	if err := widest.Validate(); err != nil {
		return usageError(err.Error())
	}
	var host unix.Sysinfo_t
	if err := unix.Sysinfo(&host); err != nil {
		return err
	}
	if half := int64(host.Totalram) * int64(host.Unit) / 2; n < 1 || max(int64(n), int64(widest.Full().BufferSize())) > half {
		return usageError(fmt.Sprintf("--size must be above 0, and neither it nor a stripe may be over %s, half of this host's memory", size(half)))
	}
	return nil
}

func newJSONBenchCodec(speeds []fta.CodecSpeed) (all jsonBenchCodec) {
	for _, s := range speeds {
		if s.Cores == 1 && s.GPUs == 0 {
			all.PerCore = s.Encode
		}
		reconstruct := maps.Clone(s.Decode)
		delete(reconstruct, 0)
		all.Results = append(all.Results, jsonCodecSpeed{
			DataShards: s.Geometry.DataShards, ParityShards: s.Geometry.ParityShards, ShardSize: s.Geometry.ShardSize, Cores: s.Cores, GPUs: s.GPUs,
			Encode: s.Encode, Open: s.Decode[0], Reconstruct: reconstruct, JoulesPerGB: s.JoulesPerGB,
		})
	}
	return all
}

func (a *app) printCodecSpeeds(speeds []fta.CodecSpeed) error {
	table := tabwriter.NewWriter(a.out, 0, 0, 2, ' ', tabwriter.AlignRight)
	metered := slices.ContainsFunc(speeds, func(s fta.CodecSpeed) bool { return s.JoulesPerGB > 0 })
	row := func(joules string, cells ...string) {
		if metered {
			cells = append(cells, joules)
		}
		for _, cell := range cells {
			fmt.Fprint(table, cell, "\t")
		}
		fmt.Fprintln(table)
	}
	figure := func(n float64) string {
		if n == 0 {
			return "-"
		}
		return strconv.FormatFloat(n, 'f', 2, 64)
	}
	row("J/GB", "GB/s of data", "on", "seal+encode", "open", "1 lost", "4 lost", "M lost")
	for _, s := range speeds {
		g, on := s.Geometry, count(int64(s.Cores), "core", "cores")
		if s.GPUs > 0 {
			on = count(int64(s.GPUs), "GPU", "GPUs")
		}
		row(figure(s.JoulesPerGB), fmt.Sprintf("RS(%d,%d)", g.DataShards, g.ParityShards), on, figure(s.Encode/1e9),
			figure(s.Decode[0]/1e9), figure(s.Decode[1]/1e9), figure(s.Decode[4]/1e9), figure(s.Decode[g.ParityShards]/1e9))
	}
	return table.Flush()
}

type jsonBenchStore struct {
	DataShards   int     `json:"data_shards"`
	ParityShards int     `json:"parity_shards"`
	ShardSize    int     `json:"shard_size"`
	Stripes      int     `json:"stripes"`
	Bytes        int64   `json:"bytes"`
	StoredBytes  int64   `json:"stored_bytes"`
	Write        float64 `json:"write_bytes_per_second"`
	Read         float64 `json:"read_bytes_per_second"`
}

func (a *app) benchStoreCommand() *cobra.Command {
	total := config.Size(1 << 30)
	cmd := &cobra.Command{
		Use:   "store",
		Short: "Measure how fast the archive takes stripes and gives them back",
		Long: `Writes stripes that hold no files, reads them back, and deletes them. They are sealed, coded and made
durable as those of put are. Reads may come from a cache unless --size is larger than that.`,
		Example: "  fta bench store --size 100GiB",
		Args:    cobra.NoArgs,
		RunE: a.withOwnArchive(func(ctx context.Context, archive *fta.Archive, _ []string) error {
			s, err := archive.BenchStore(ctx, int64(total), fta.Watch{OnEvent: func(e fta.Event) { printWarning(e.Err) }})
			if err != nil {
				return err
			}
			g, write, read := s.Geometry, float64(s.Bytes)/s.Write.Seconds(), float64(s.Bytes)/s.Read.Seconds()
			if a.json {
				return printJSON(a, jsonBenchStore{g.DataShards, g.ParityShards, g.ShardSize, s.Stripes, s.Bytes, s.StoredBytes, write, read})
			}
			a.field("geometry", geometry(fta.Status{Geometry: g}))
			a.field("data", fmt.Sprintf("%s in %s", size(s.Bytes), count(int64(s.Stripes), "stripe", "stripes")))
			a.field("write", fmt.Sprintf("%s/s of data, %s/s of shards", size(int64(write)), size(int64(float64(s.StoredBytes)/s.Write.Seconds()))))
			a.field("read", size(int64(read))+"/s")
			return nil
		}),
	}
	cmd.Flags().Var(&total, "size", "how much data to write")
	a.jsonFlag(cmd)
	return cmd
}
