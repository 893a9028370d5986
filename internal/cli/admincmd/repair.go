package admincmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/cli/progress"
	"nlda/internal/host/config"
)

// reportRepair reports a call that repairs stripes. With quietIfIdle, it prints no summary if nothing was repaired.
func reportRepair(r *progress.Reporter, quietIfIdle bool, opts fta.RepairOptions, call func(fta.RepairOptions) (fta.RepairSummary, error)) error {
	return progress.Report(r, func(watch fta.Watch) (jsonout.Repair, string, error) {
		opts.Watch, opts.DryRun = watch, r.DryRun()
		opts.OnStripe = func(s fta.Repaired) {
			r.Item(jsonout.Event{Event: "repaired", Stripe: s.Stripe.String(), Reason: string(s.Reason)},
				fmt.Sprintf("stripe %s (%s): %s, margin %d; %d rebuilt, %d moved", s.Stripe, s.Reason,
					display.Count(int64(s.Defects), "defect", "defects"), s.Margin, s.Rebuilt, s.Moved))
		}
		s, err := call(opts)
		text := fmt.Sprintf("%s %d of %s: %s rebuilt and %d moved; %s read, %s written", r.Verb(), s.Repaired, display.Count(s.Stripes, "stripe", "stripes"),
			display.Count(s.RebuiltShards, "shard", "shards"), s.MovedShards, display.Size(s.BytesRead), display.Size(s.BytesWritten))
		if s.Stripes == 0 && err != nil || quietIfIdle && s.Repaired == 0 {
			text = ""
		}
		return jsonout.Repair(s), text, err
	})
}

func repairCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repair",
		Short: "Repair the stripes that need it, worst first",
		Long: `Repair takes up the stripes whose defects have reached the threshold, those that one more failure would make
unreadable, and those with shards on a draining disk or off the placement rule. It reads nothing of the others.
Several can run at once, on any hosts: they share the work, and take over from one that dies.`,
		Example: "  fta admin repair --dry-run\n  fta admin repair --watch --bwlimit 500MiB",
		Args:    cobra.NoArgs,
	}
	var opts fta.RepairOptions
	var keepRunning bool
	r, rate, every := progress.NewStripeReporter(a, cmd, "repairing", "repaired"), rateFlag(cmd, "read and write"), config.Duration{Duration: time.Minute}
	r.AddDryRunFlag(cmd)
	cmd.Flags().BoolVar(&opts.All, "all", false, "repair every defect")
	cmd.Flags().IntVar(&opts.Threshold, "threshold", 0, "repair at `N` defects (default: as in the config, or three quarters of the parity)")
	cmd.Flags().BoolVar(&keepRunning, "watch", false, "keep running, and repair again at each interval")
	cmd.Flags().Var(&every, "interval", "with --watch, the time between passes")
	cmd.MarkFlagsMutuallyExclusive("all", "threshold")
	cmd.MarkFlagsMutuallyExclusive("watch", "dry-run")
	// Each run opens the archive anew, and so sees new disks and keys.
	runOnce := a.WithArchive(func(ctx context.Context, archive app.Archive, _ []string) error {
		if cmd.Flags().Changed("threshold") && opts.Threshold == 0 {
			return exit.UsageError("a threshold of 0: --all repairs every defect")
		}
		opts.Rate = int64(*rate)
		return reportRepair(r, keepRunning, opts, func(opts fta.RepairOptions) (fta.RepairSummary, error) { return archive.Repair(ctx, opts) })
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		for first := true; ; first = false {
			err := runOnce(cmd, args)
			if !keepRunning || first && (errors.Is(err, fta.ErrInvalid) || errors.Is(err, fta.ErrDenied)) {
				return err
			}
			flushErr := a.Out.Flush()
			err = cmp.Or(err, flushErr)
			if err != nil && cmd.Context().Err() == nil {
				fmt.Fprintf(os.Stderr, "fta: %s\n", display.Escape(err.Error()))
			}
			select {
			case <-cmd.Context().Done():
				return nil // a signal is the normal way to end --watch
			case <-time.After(every.Duration):
			}
		}
	}
	return cmd
}

func scrubCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scrub",
		Short: "Find missing and rotten shards",
		Long: `Scrub checks every shard, and records those that are missing or rotten as defects. It repairs nothing, and exits 0
if all data can still be recovered. If it is stopped or out of time it exits 75, and the next run goes on from there.
Scrubs that run at once, on any hosts, share the work.`,
		Example: "  fta admin scrub --bwlimit 2GiB --max-time 6h",
		Args:    cobra.NoArgs,
	}
	var opts fta.ScrubOptions
	var limit config.Duration
	r, rate := progress.NewStripeReporter(a, cmd, "scrubbing", "scrubbed"), rateFlag(cmd, "check")
	r.ListDamage()
	cmd.Flags().BoolVar(&opts.Deep, "deep", false, "fetch the shards, and check tags and parity too")
	cmd.Flags().BoolVar(&opts.Restart, "restart", false, "begin a new pass, even if the last is unfinished")
	cmd.Flags().Var(&limit, "max-time", "stop after this long")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, _ []string) error {
		if limit.Duration > 0 {
			var cancel func()
			ctx, cancel = context.WithTimeoutCause(ctx, limit.Duration, errors.New("out of time"))
			defer cancel()
		}
		return progress.Report(r, func(watch fta.Watch) (jsonout.Scrub, string, error) {
			opts.Watch, opts.Rate = watch, int64(*rate)
			s, err := archive.Scrub(ctx, opts)
			text := fmt.Sprintf("scrubbed %s, %s: %s missing or corrupt", display.Count(s.Stripes, "stripe", "stripes"), display.Size(s.Bytes),
				display.Count(s.DamagedShards, "shard is", "shards are"))
			if s.UnreachableShards > 0 {
				text += fmt.Sprintf(", and %d on disks that are down went unchecked", s.UnreachableShards)
			}
			if !s.Resumed.IsZero() {
				text += "; this pass began at " + s.Resumed.Format(time.RFC3339)
			}
			return jsonout.Scrub{
				Stripes: s.Stripes, Bytes: s.Bytes, DamagedShards: s.DamagedShards, UnreachableShards: s.UnreachableShards,
				Lost: s.Lost, Failed: s.Failed, Resumed: !s.Resumed.IsZero(),
			}, text, err
		})
	})
	return cmd
}
