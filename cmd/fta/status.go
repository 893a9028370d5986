package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/host/config"
)

type jsonStatus struct {
	Archive           string        `json:"archive"`
	DataShards        int           `json:"data_shards"`
	ParityShards      int           `json:"parity_shards"`
	ShardSize         int           `json:"shard_size"`
	Files             int64         `json:"files"`
	Directories       int64         `json:"directories"`
	LogicalBytes      int64         `json:"logical_bytes"`
	StoredBytes       int64         `json:"stored_bytes"`
	Stripes           int64         `json:"stripes"`
	UnfinishedStripes int64         `json:"unfinished_stripes"`
	UnreadableStripes int64         `json:"unreadable_stripes"`
	Defects           map[int]int64 `json:"defects"`
	Margin            int           `json:"margin"`
	DiskLosses        int           `json:"survives_disk_losses"`
	HostLosses        int           `json:"survives_host_losses"`
	DomainLosses      int           `json:"survives_domain_losses"`
	FailureDomain     string        `json:"failure_domain"`
	RepairThreshold   int           `json:"repair_threshold"`
	DueStripes        int64         `json:"due_stripes"`
	Scrubbed          time.Time     `json:"scrubbed,omitzero"`
	Damaged           bool          `json:"damaged,omitempty"`
	Outdated          string        `json:"outdated,omitempty"`
	Disks             []jsonDisk    `json:"disks"`
}

func (a *app) statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the archive's size, its disks, and the losses that it can survive",
		Args:  cobra.NoArgs,
		RunE: a.withArchive(func(ctx context.Context, archive archive, _ []string) error {
			s, err := archive.Status(ctx)
			if err != nil {
				return err
			}
			if a.json {
				return printJSON(a, newJSONStatus(s))
			}
			a.printStatus(s)
			return nil
		}),
	}
	a.jsonFlag(cmd)
	return cmd
}

func newJSONStatus(s fta.Status) jsonStatus {
	return jsonStatus{
		Archive: s.Archive, DataShards: s.Geometry.DataShards, ParityShards: s.Geometry.ParityShards, ShardSize: s.Geometry.ShardSize,
		Files: s.Files, Directories: s.Dirs, LogicalBytes: s.LogicalBytes, StoredBytes: s.StoredBytes,
		Stripes: s.Stripes, UnfinishedStripes: s.Unfinished, UnreadableStripes: s.Unreadable, Defects: s.Defects,
		Margin: s.Margin, DiskLosses: s.DiskLosses, HostLosses: s.HostLosses, DomainLosses: s.DomainLosses, FailureDomain: s.FailureDomain,
		RepairThreshold: s.Threshold, DueStripes: s.Due, Scrubbed: s.Scrubbed.UTC(), Disks: newJSONDisks(s.Disks),
		Damaged: s.Damaged, Outdated: s.Outdated,
	}
}

func (a *app) printStatus(s fta.Status) {
	a.field("archive", s.Archive)
	if s.Outdated != "" {
		a.field("catalog", s.Outdated)
	} else if s.Damaged {
		a.field("catalog", "some rows are damaged, so these figures may be too low: `fta admin check --repair` mends them")
	}
	a.field("geometry", geometry(s))
	a.field("contents", fmt.Sprintf("%s in %s and %s", size(s.LogicalBytes), count(s.Files, "file", "files"), count(s.Dirs, "directory", "directories")))
	stored := fmt.Sprintf("%s in %s", size(s.StoredBytes), count(s.Stripes, "stripe", "stripes"))
	if s.Unfinished > 0 {
		stored += fmt.Sprintf(", and %d unfinished", s.Unfinished)
	}
	a.field("stored", stored)

	a.printDefects(s)
	a.field("margin", fmt.Sprintf("%d (more shards that the weakest stripe can lose)", s.Margin))
	repair := fmt.Sprintf("at %s; nothing is due", count(int64(s.Threshold), "defect", "defects"))
	if s.Due > 0 {
		repair = fmt.Sprintf("at %s; %s due for `fta admin repair`", count(int64(s.Threshold), "defect", "defects"), count(s.Due, "stripe is", "stripes are"))
	}
	a.field("repair", repair)
	if s.Scrubbed.IsZero() {
		a.field("scrubbed", "never")
	} else {
		a.field("scrubbed", s.Scrubbed.Format(time.RFC3339))
	}
	if s.Unreadable > 0 {
		a.field("safety", count(s.Unreadable, "stripe has", "stripes have")+" too few sound shards within reach; `fta verify /` names the files")
	} else {
		a.field("safety", safety(s))
	}

	down := slices.DeleteFunc(slices.Clone(s.Disks), func(d fta.DiskStatus) bool { return d.State == fta.DiskUp })
	states := map[fta.DiskState]int{}
	for _, d := range s.Disks {
		states[d.State]++
	}
	disks := fmt.Sprintf("%d up, %d down", states[fta.DiskUp], states[fta.DiskDown])
	if n := states[fta.DiskLost]; n > 0 {
		disks += fmt.Sprintf(", %d lost", n)
	}
	a.field("disks", disks)
	const shown = 5
	for i, d := range down {
		if i == shown && !a.verbose {
			fmt.Fprintf(a.out, "  and %d more, which -v lists\n", len(down)-shown)
			break
		}
		fmt.Fprintf(a.out, "  %s: %s\n", quote(d.ID), escape(d.Reason))
	}
}

// printDefects draws how many stripes have each number of defects. Any stripe at all gets a mark.
func (a *app) printDefects(s fta.Status) {
	if s.Defects[0] == s.Stripes {
		a.field("defects", "none known")
		return
	}
	a.field("defects", "stripes by their number of defects")
	const width = 40
	most := slices.Max(slices.Collect(maps.Values(s.Defects)))
	for _, n := range slices.Sorted(maps.Keys(s.Defects)) {
		bar := strings.Repeat("#", int((width*s.Defects[n]+most-1)/most))
		fmt.Fprintf(a.out, "%10d %-*s %s\n", n, width, bar, humanize.Comma(s.Defects[n]))
	}
}

func geometry(s fta.Status) string {
	return fmt.Sprintf("RS(%d,%d), shards of %s", s.Geometry.DataShards, s.Geometry.ParityShards, config.Size(s.Geometry.ShardSize))
}

func safety(s fta.Status) string {
	if s.DiskLosses == 0 {
		return "the loss of one more disk can lose data"
	}
	text := "survives the loss of any " + count(int64(s.DiskLosses), "more disk", "more disks")
	if s.HostLosses > 0 {
		text += ", or any " + count(int64(s.HostLosses), "host", "hosts")
	}
	if s.FailureDomain != "host" && s.DomainLosses > 0 {
		text += ", or any " + count(int64(s.DomainLosses), s.FailureDomain, s.FailureDomain+"s")
	}
	return text
}
