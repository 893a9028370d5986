package simcmd

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"nlda/internal/cli/app"
	"nlda/internal/host/config"
	"nlda/internal/sim"
	"nlda/internal/sim/plot"
	"nlda/internal/sim/rebuild"
)

// Rebuilds is the result of `fta sim rebuild`.
type Rebuilds struct {
	title     string
	BytesLost float64          `json:"bytes_lost"`
	Seed      uint64           `json:"seed"`
	Rebuilds  []jsonSimRebuild `json:"rebuilds"`
}

type jsonSimRebuild struct {
	Servers        int               `json:"servers"`
	Placement      rebuild.Placement `json:"placement"`
	Start          rebuild.Start     `json:"start"`
	BytesPerSecond float64           `json:"bytes_per_second"`
	RebuildSeconds float64           `json:"rebuild_seconds"`
	SafeSeconds    float64           `json:"safe_after_seconds"`
	BytesMoved     float64           `json:"bytes_moved"`
	Simulated      float64           `json:"simulated_fraction"`
	Read           []float64         `json:"server_bytes_read"`
	Written        []float64         `json:"server_bytes_written"`
}

func simRebuildCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rebuild",
		Short: "Compare how fast placements make good a lost disk or server",
		Long: `Rebuild follows each buffer through the disks and links of a cluster that has lost a disk or a server. Objects are
replicas, or with --data-shards or --parity-shards, stripes. Each list of servers, placements and starts multiplies the runs.`,
		Example: `  fta sim rebuild --servers 64,256,1024 --start at-once --plot scaling.svg
  fta sim rebuild --servers 120 --disks-per-server 60 --disk-size 10TB --disk-bandwidth 200MiB \
    --data-shards 120 --parity-shards 24 --lose disk --ftas 16`,
	}
	s := rebuild.Scenario{
		DiskSize: 60 << 40, ReplaceTime: sim.Day, PieceSize: 64 << 20,
		DiskBandwidth: 3 * gibibyte / 2, NetworkBandwidth: 5 * gibibyte, BufferSize: 16 << 20, BufferMemory: gibibyte,
	}
	var data, parity int
	flags := cmd.Flags()
	servers := flags.IntSlice("servers", []int{1024}, "`N` servers, or a list")
	placements := flags.StringSlice("placement", nil, fmt.Sprintf("a `LIST` from %v (default: all that fit)", rebuild.Placements))
	starts := flags.StringSlice("start", []string{string(rebuild.AtOnce), string(rebuild.AfterReplacement)}, "`WHEN` the rebuild begins")
	flags.IntVar(&s.DisksPerServer, "disks-per-server", 1, "`N` disks or arrays in each server")
	flags.Var(&s.DiskSize, "disk-size", "the data on a disk")
	flags.StringVar((*string)(&s.Lose), "lose", string(rebuild.Server), "`WHAT` is lost: a disk or a server")
	flags.Var(&s.ReplaceTime, "replace-time", "how long the new hardware takes to come")
	flags.IntVar(&s.Width, "replicas", 3, "`N` copies of each object")
	widthFlags(cmd, &data, &parity)
	flags.Var(&s.PieceSize, "piece-size", "size of a replica or a shard; for shards, 4MiB unless it is given")
	flags.IntVar(&s.Groups, "placement-groups", 0, "`N` groups for crush (default: so that each disk is in 192)")
	flags.IntVar(&s.VirtualNodes, "virtual-nodes", 1024, "each server has `N` places on the ring, for ring and vring")
	flags.Var(&s.DiskBandwidth, "disk-bandwidth", "how much a disk reads and writes in a second")
	flags.Var(&s.NetworkBandwidth, "network-bandwidth", "how much a server or a mover sends in a second, and receives")
	flags.Var(&s.BufferSize, "buffer-size", "the most that one transfer carries")
	flags.Var(&s.BufferMemory, "buffer-memory", "the buffers that a server or a mover has for each direction")
	flags.IntVar(&s.FTAs, "ftas", 0, "rebuild through `N` movers, as NLDA does, and not on the servers")
	flags.IntVar(&s.Transfers, "transfers", 4_000_000, "simulate at most `N` transfers, to stand for all")
	seedFlag(cmd, &s.Seed)
	cmd.MarkFlagsMutuallyExclusive("replicas", "data-shards")
	cmd.MarkFlagsMutuallyExclusive("replicas", "parity-shards")
	return simulator(a, cmd, func(ctx context.Context) (simReport, error) {
		if err := notZero(cmd, "placement-groups"); err != nil {
			return nil, err
		}
		s.Needed = 1
		kept := fmt.Sprintf("%d replicas", s.Width)
		if flags.Changed("data-shards") || flags.Changed("parity-shards") {
			if err := sim.CheckWidth(data, parity); err != nil {
				return nil, err
			}
			s.Needed, s.Width, kept = data, data+parity, codeName(data, parity)
			if !flags.Changed("piece-size") {
				s.PieceSize = config.DefaultOnCeph().ShardSize
			}
		}
		if len(*starts) == 0 || flags.Changed("placement") && len(*placements) == 0 {
			return nil, sim.Invalid("--placement and --start cannot be empty")
		}
		scenarios := variants(s, *servers, *placements, *starts)
		results, err := rebuild.Run(ctx, scenarios)
		if err != nil {
			return nil, err
		}
		r := Rebuilds{BytesLost: results[0].BytesLost, Seed: s.Seed}
		r.title = fmt.Sprintf("A %s with %s is lost, and rebuilt from %s", s.Lose, volume(r.BytesLost), kept)
		for i, result := range results {
			s := scenarios[i]
			r.Rebuilds = append(r.Rebuilds, jsonSimRebuild{s.Servers, s.Placement, s.Start, result.Rate(), result.Seconds, result.SafeAfter,
				result.BytesMoved, result.Simulated, result.Read, result.Written})
		}
		return r, nil
	})
}

// variants returns a scenario for each combination. With no placements, it takes those that fit.
func variants(s rebuild.Scenario, servers []int, placements, starts []string) (all []rebuild.Scenario) {
	for _, s.Servers = range slices.Sorted(slices.Values(servers)) {
		for _, start := range starts {
			s.Start = rebuild.Start(start)
			for _, placement := range placements {
				s.Placement = rebuild.Placement(placement)
				all = append(all, s)
			}
			for _, s.Placement = range rebuild.Placements {
				if len(placements) == 0 && s.Fits() {
					all = append(all, s)
				}
			}
		}
	}
	return all
}

// loads returns what each server that takes part reads and writes, the most first.
func (r jsonSimRebuild) loads() (loads []float64) {
	for server, read := range r.Read {
		if load := read + r.Written[server]; load > 0 {
			loads = append(loads, load)
		}
	}
	slices.Sort(loads)
	slices.Reverse(loads)
	return loads
}

func (r Rebuilds) print(a *app.App) {
	fmt.Fprintf(a.Out, "%s.\n\n", r.title)
	rows, simulated := []string{"servers\tplacement\tstart\trate\tsafe after\tmoved\tservers at work\tmedian load\thighest load"}, 1.0
	for _, b := range r.Rebuilds {
		loads := b.loads()
		rows = append(rows, fmt.Sprintf("%d\t%s\t%s\t%s\t%s\t%s\t%d\t%s\t%s", b.Servers, b.Placement, b.Start, speed(b.BytesPerSecond),
			lapse(b.SafeSeconds), volume(b.BytesMoved), len(loads), volume(loads[len(loads)/2]), volume(loads[0])))
		simulated = min(simulated, b.Simulated)
	}
	printColumns(a, rows)
	if simulated < 1 {
		fmt.Fprintf(a.Out, "\n%s%% of the rebuild stood for the whole. More --transfers would even out the loads.\n", figure(100*simulated))
	}
}

// plot shows how the rate scales or, for a single size of cluster, the load on each server.
func (r Rebuilds) plot() plot.Chart {
	first, last := r.Rebuilds[0], r.Rebuilds[len(r.Rebuilds)-1]
	c := plot.Chart{Title: r.title, X: plot.Axis{Label: "servers", Log: true}, Y: plot.Axis{Label: "GiB rebuilt in a second", Log: true}}
	if first.Servers == last.Servers {
		c.X.Label, c.Y.Label = "servers, the busiest first", "GB read and written"
	}
	for _, b := range r.Rebuilds {
		name := string(b.Placement)
		if first.Start != last.Start {
			name += ", " + string(b.Start)
		}
		i := slices.IndexFunc(c.Lines, func(l plot.Line) bool { return l.Name == name })
		if i < 0 {
			i, c.Lines = len(c.Lines), append(c.Lines, plot.Line{Name: name})
		}
		if first.Servers != last.Servers {
			c.Lines[i].Add(float64(b.Servers), b.BytesPerSecond/gibibyte)
			continue
		}
		for rank, load := range b.loads() {
			c.Lines[i].Add(float64(rank+1), load/1e9)
		}
	}
	return c
}
