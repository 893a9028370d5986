package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/host/config"
)

// group returns a command that only holds others. Without a body, cobra would exit 0 for one that is misspelt.
func group(use, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
		return fmt.Errorf("%s needs a command", cmd.Name())
	}}
	cmd.AddCommand(commands...)
	return cmd
}

func (a *app) adminCommand() *cobra.Command {
	return group("admin", "Look after the disks and the stored data", a.diskCommand(), a.repairCommand(), a.scrubCommand(),
		a.gcCommand(), a.snapshotCommand(), a.checkCommand(), a.rebuildCommand(), a.keyCommand(), a.quotaCommand())
}

func rateFlag(cmd *cobra.Command, what string) *config.Size {
	rate := new(config.Size)
	cmd.Flags().Var(rate, "bwlimit", what+" at most this much a second, such as 200MiB")
	return rate
}

type jsonRepair struct {
	Stripes       int64 `json:"stripes"`
	Repaired      int64 `json:"repaired"`
	Lost          int64 `json:"lost"`
	Failed        int64 `json:"failed"`
	RebuiltShards int64 `json:"rebuilt_shards"`
	MovedShards   int64 `json:"moved_shards"`
	BytesRead     int64 `json:"bytes_read"`
	BytesWritten  int64 `json:"bytes_written"`
}

// repairs reports a call that repairs stripes.
func (r *reporter) repairs(opts fta.RepairOptions, call func(fta.RepairOptions) (fta.RepairSummary, error)) error {
	return report(r, func(watch fta.Watch) (jsonRepair, string, error) {
		opts.Watch, opts.DryRun = watch, r.dryRun
		opts.OnStripe = func(s fta.Repaired) {
			r.item(jsonEvent{Event: "repaired", Stripe: s.Stripe.String(), Reason: string(s.Reason)},
				fmt.Sprintf("stripe %s (%s): %s, margin %d; %d rebuilt, %d moved", s.Stripe, s.Reason,
					count(int64(s.Defects), "defect", "defects"), s.Margin, s.Rebuilt, s.Moved))
		}
		s, err := call(opts)
		text := fmt.Sprintf("%s %d of %s: %s rebuilt and %d moved; %s read, %s written", r.verb(), s.Repaired, count(s.Stripes, "stripe", "stripes"),
			count(s.RebuiltShards, "shard", "shards"), s.MovedShards, size(s.BytesRead), size(s.BytesWritten))
		if s.Stripes == 0 && err != nil || r.routine && s.Repaired == 0 {
			text = ""
		}
		return jsonRepair(s), text, err
	})
}

func (a *app) repairCommand() *cobra.Command {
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
	r, rate, every := a.newStripeReporter(cmd, "repairing", "repaired"), rateFlag(cmd, "read and write"), config.Duration{Duration: time.Minute}
	dryRunFlag(cmd, r)
	cmd.Flags().BoolVar(&opts.All, "all", false, "repair every defect")
	cmd.Flags().IntVar(&opts.Threshold, "threshold", 0, "repair at `N` defects (default: as in the config, or three quarters of the parity)")
	cmd.Flags().BoolVar(&r.routine, "watch", false, "keep running, as the coordinator")
	cmd.Flags().Var(&every, "interval", "with --watch, the time between sweeps")
	cmd.MarkFlagsMutuallyExclusive("all", "threshold")
	cmd.MarkFlagsMutuallyExclusive("watch", "dry-run")
	// Each sweep opens the archive anew, and so sees new disks and keys.
	sweep := a.withArchive(func(ctx context.Context, archive archive, _ []string) error {
		if cmd.Flags().Changed("threshold") && opts.Threshold == 0 {
			return usageError("a threshold of 0: --all repairs every defect")
		}
		opts.Rate = int64(*rate)
		return r.repairs(opts, func(opts fta.RepairOptions) (fta.RepairSummary, error) { return archive.Repair(ctx, opts) })
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		for first := true; ; first = false {
			err := sweep(cmd, args)
			if !r.routine || first && (errors.Is(err, fta.ErrInvalid) || errors.Is(err, fta.ErrDenied)) {
				return err
			}
			if err = cmp.Or(err, a.out.Flush()); err != nil && cmd.Context().Err() == nil {
				fmt.Fprintf(os.Stderr, "fta: %s\n", escape(err.Error()))
			}
			select {
			case <-cmd.Context().Done():
				return nil // being stopped is how a coordinator ends
			case <-time.After(every.Duration):
			}
		}
	}
	return cmd
}

type jsonScrub struct {
	Stripes           int64 `json:"stripes"`
	Bytes             int64 `json:"bytes"`
	DamagedShards     int64 `json:"damaged_shards"`
	UnreachableShards int64 `json:"unreachable_shards"`
	Lost              int64 `json:"lost"`
	Failed            int64 `json:"failed"`
	Resumed           bool  `json:"resumed"`
}

func (a *app) scrubCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scrub",
		Short: "Find missing and rotten shards",
		Long: `Scrub checks every shard, and records those that are missing or rotten as defects. It repairs nothing, and exits 0
if all data can still be recovered. If it is stopped or out of time it exits 75, and the next run goes on from there.`,
		Example: "  fta admin scrub --bwlimit 2GiB --max-time 6h",
		Args:    cobra.NoArgs,
	}
	var opts fta.ScrubOptions
	var limit config.Duration
	r, rate := a.newStripeReporter(cmd, "scrubbing", "scrubbed"), rateFlag(cmd, "check")
	r.listDamage = true
	cmd.Flags().BoolVar(&opts.Deep, "deep", false, "fetch the shards, and check tags and parity too")
	cmd.Flags().BoolVar(&opts.Restart, "restart", false, "begin a new pass, even if the last is unfinished")
	cmd.Flags().Var(&limit, "max-time", "stop after this long")
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, _ []string) error {
		if limit.Duration > 0 {
			var cancel func()
			ctx, cancel = context.WithTimeoutCause(ctx, limit.Duration, errors.New("out of time"))
			defer cancel()
		}
		return report(r, func(watch fta.Watch) (jsonScrub, string, error) {
			opts.Watch, opts.Rate = watch, int64(*rate)
			s, err := archive.Scrub(ctx, opts)
			text := fmt.Sprintf("scrubbed %s, %s: %s missing or corrupt", count(s.Stripes, "stripe", "stripes"), size(s.Bytes),
				count(s.DamagedShards, "shard is", "shards are"))
			if s.UnreachableShards > 0 {
				text += fmt.Sprintf(", and %d on disks that are down went unchecked", s.UnreachableShards)
			}
			if !s.Resumed.IsZero() {
				text += "; this pass began at " + s.Resumed.Format(time.RFC3339)
			}
			return jsonScrub{s.Stripes, s.Bytes, s.DamagedShards, s.UnreachableShards, s.Lost, s.Failed, !s.Resumed.IsZero()}, text, err
		})
	})
	return cmd
}
