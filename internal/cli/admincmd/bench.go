package admincmd

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"nlda/fta"
	"nlda/gpu"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/host/config"
	"nlda/stripe"
)

func benchCommand(a *app.App) *cobra.Command {
	return app.Group("bench", "Measure this host's codec, or an archive's store", benchCodecCommand(a), benchStoreCommand(a))
}

func benchCodecCommand(a *app.App) *cobra.Command {
	size, shardSize, least := config.Size(512<<20), config.Default().ShardSize, config.Duration{Duration: 300 * time.Millisecond}
	cmd := &cobra.Command{
		Use:   "codec",
		Short: "Measure sealing, coding and reconstruction on this host",
		Long: `Measures the code that put and get use, from RS(20,4) to RS(120,24): on one core, on all, and on the
GPUs if there are any. It needs no archive, and checks all that it decodes.`,
		Example: "  fta bench codec\n  fta bench codec --codec gpu --time 5s --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			a.Start()
			opts := fta.BenchCodecOptions{Codec: cmp.Or(a.Codec(), gpu.Auto), Bytes: int(size), Time: least.Duration, Warn: app.PrintWarning}
			for _, m := range []int{4, 12, 24} {
				opts.Geometries = append(opts.Geometries, stripe.Geometry{DataShards: 5 * m, ParityShards: m, ShardSize: int(shardSize)})
			}
			if err := checkBenchSize(size, opts.Geometries[len(opts.Geometries)-1]); err != nil {
				return err
			}
			speeds, err := fta.BenchCodec(cmd.Context(), opts)
			if err != nil {
				return err
			} else if a.JSON {
				return jsonout.Print(a.Out, jsonout.NewBenchCodec(speeds))
			}
			return printCodecSpeeds(a, speeds)
		},
	}
	cmd.Flags().Var(&size, "size", "how much data to go round; it should be more than the caches hold")
	cmd.Flags().Var(&shardSize, "shard-size", "size of a shard")
	cmd.Flags().Var(&least, "time", "measure each figure for at least this long")
	a.AddJSONFlag(cmd)
	return cmd
}

// checkBenchSize refuses sizes so large that the kernel might kill processes for lack of memory.
func checkBenchSize(n config.Size, widest stripe.Geometry) error {
	if err := widest.Validate(); err != nil {
		return exit.UsageError(err.Error())
	}
	var host unix.Sysinfo_t
	if err := unix.Sysinfo(&host); err != nil {
		return err
	}
	if half := int64(host.Totalram) * int64(host.Unit) / 2; n < 1 || max(int64(n), int64(widest.Full().BufferSize())) > half {
		return exit.UsageError(fmt.Sprintf("--size must be above 0, and neither it nor a stripe may be over %s, half of this host's memory", display.Size(half)))
	}
	return nil
}

func printCodecSpeeds(a *app.App, speeds []fta.CodecSpeed) error {
	table := tabwriter.NewWriter(a.Out, 0, 0, 2, ' ', tabwriter.AlignRight)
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
		g, on := s.Geometry, display.Count(int64(s.Cores), "core", "cores")
		if s.GPUs > 0 {
			on = display.Count(int64(s.GPUs), "GPU", "GPUs")
		}
		row(figure(s.JoulesPerGB), fmt.Sprintf("RS(%d,%d)", g.DataShards, g.ParityShards), on, figure(s.Encode/1e9),
			figure(s.Decode[0]/1e9), figure(s.Decode[1]/1e9), figure(s.Decode[4]/1e9), figure(s.Decode[g.ParityShards]/1e9))
	}
	return table.Flush()
}

func benchStoreCommand(a *app.App) *cobra.Command {
	total := config.Size(1 << 30)
	cmd := &cobra.Command{
		Use:   "store",
		Short: "Measure how fast the archive takes stripes and gives them back",
		Long: `Writes stripes that hold no files, reads them back, and deletes them. They are sealed, coded and made
durable as those of put are. Reads may come from a cache unless --size is larger than that.`,
		Example: "  fta bench store --size 100GiB",
		Args:    cobra.NoArgs,
		RunE: a.WithOwnArchive(func(ctx context.Context, archive *fta.Archive, _ []string) error {
			s, err := archive.BenchStore(ctx, int64(total), fta.Watch{OnEvent: func(e fta.Event) { app.PrintWarning(e.Err) }})
			if err != nil {
				return err
			}
			g, write, read := s.Geometry, float64(s.Bytes)/s.Write.Seconds(), float64(s.Bytes)/s.Read.Seconds()
			if a.JSON {
				return jsonout.Print(a.Out, jsonout.BenchStore{
					DataShards: g.DataShards, ParityShards: g.ParityShards, ShardSize: g.ShardSize,
					Stripes: s.Stripes, Bytes: s.Bytes, StoredBytes: s.StoredBytes, Write: write, Read: read,
				})
			}
			a.PrintField("geometry", display.Geometry(g))
			a.PrintField("data", fmt.Sprintf("%s in %s", display.Size(s.Bytes), display.Count(int64(s.Stripes), "stripe", "stripes")))
			a.PrintField("write", fmt.Sprintf("%s/s of data, %s/s of shards", display.Size(int64(write)), display.Size(int64(float64(s.StoredBytes)/s.Write.Seconds()))))
			a.PrintField("read", display.Size(int64(read))+"/s")
			return nil
		}),
	}
	cmd.Flags().Var(&total, "size", "how much data to write")
	a.AddJSONFlag(cmd)
	return cmd
}
