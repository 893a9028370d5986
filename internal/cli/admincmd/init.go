package admincmd

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
	"nlda/internal/host/config"
)

func initCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init [DIR]",
		Short: "Make a new archive",
		Long: `Init writes DIR/fta.toml, DIR/keyring, DIR/catalog and a directory for each disk. With no DIR it uses your
own config and data folders, where the other commands look by default. With --ceph-conf, the shards and
the catalog go to two pools of a Ceph cluster instead, after a check of the pools. It never writes over existing data.`,
		Example: `  fta init
  fta init /srv/fta --data-shards 8 --parity-shards 2 --disk /mnt/d0 --disk /mnt/d1 ...
  fta init /etc/fta --ceph-conf /etc/ceph/ceph.conf --shard-pool fta-shards --catalog-pool fta-catalog`,
		Args: cobra.MaximumNArgs(1),
	}
	var opts fta.InitOptions
	defaults, flags := config.Default(), cmd.Flags()
	flags.IntVar(&opts.Disks, "disks", 0, "make `N` directories to stand for disks (default 150)")
	flags.StringArrayVar(&opts.DiskPaths, "disk", nil, "use this empty `PATH` as a disk (repeatable)")
	flags.IntVar(&defaults.DataShards, "data-shards", defaults.DataShards, "`K` data shards in a stripe")
	flags.IntVar(&defaults.ParityShards, "parity-shards", defaults.ParityShards, "`M` parity shards in a stripe: how many it can lose")
	flags.Var(&defaults.ShardSize, "shard-size", "size of a shard; on Ceph, 4MiB unless it is given")
	flags.IntVar(&opts.Format, "format", 0, "the catalog's format `N`: with 1, release 1 can use the archive too (default 2)")
	var ceph fta.CephOptions
	flags.StringVar(&ceph.Conf, "ceph-conf", "", "keep the archive in the Ceph cluster of this `FILE`")
	flags.StringVar(&ceph.ShardPool, "shard-pool", "", "the `POOL` for shards, of size 1")
	flags.StringVar(&ceph.CatalogPool, "catalog-pool", "", "the `POOL` for the catalog, replicated")
	flags.StringVar(&ceph.User, "ceph-user", "", "the cephx `USER` (default admin)")
	flags.StringVar(&ceph.Keyring, "ceph-keyring", "", "the `FILE` with that user's key, if Ceph does not find it")
	flags.StringVar(&ceph.Namespace, "ceph-namespace", "", "a `NAME` for this archive, if others share the pools")
	flags.StringVar(&ceph.FailureDomain, "failure-domain", "", "spread each stripe over CRUSH buckets of this `TYPE` (default host)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		a.Start()
		app.DenyWritesByOthers()
		// The library takes a zero or an empty string to mean the default, so refuse one that the user has given.
		switch {
		case flags.Changed("disks") && opts.Disks == 0:
			return exit.UsageError("0 disks: at least 1 is needed")
		case flags.Changed("format") && opts.Format == 0:
			return exit.UsageError("format 0: it must be 1 or 2")
		case len(args) == 1 && args[0] == "":
			return exit.UsageError("the directory is an empty string")
		case len(args) == 1:
			opts.Dir = args[0]
		case a.ConfigPath != "":
			return exit.UsageError("init writes a config rather than reading one: give its directory, as in `fta init DIR`")
		}
		if ceph != (fta.CephOptions{}) || flags.Changed("ceph-conf") {
			if ceph.Conf == "" || ceph.ShardPool == "" || ceph.CatalogPool == "" {
				return exit.UsageError("an archive on Ceph needs all of --ceph-conf, --shard-pool and --catalog-pool")
			}
			opts.Ceph = &ceph
			if !flags.Changed("shard-size") {
				defaults.ShardSize = config.DefaultOnCeph().ShardSize
			}
		}
		opts.Geometry = defaults.Geometry()
		if err := opts.Geometry.Validate(); err != nil {
			return fault.Mark(fault.Invalid, err)
		}
		created, err := fta.Init(cmd.Context(), opts)
		if err != nil {
			return err
		}
		return introduce(cmd.Context(), a, created, opts.Dir != "")
	}
	return cmd
}

// introduce opens the new archive as any command would, and says what to do next.
func introduce(ctx context.Context, a *app.App, created fta.Created, elsewhere bool) error {
	archive, err := fta.Open(ctx, created.Config)
	if err != nil {
		return err
	}
	s, err := archive.Status(ctx)
	if err = errors.Join(err, archive.Close()); err != nil {
		return err
	}
	usable := 0
	for _, d := range s.Disks {
		if d.State == fta.DiskUp && d.Weight > 0 {
			usable++
		}
	}
	if idle := len(s.Disks) - usable; idle > 0 {
		fmt.Fprintf(os.Stderr, "fta: warning: %s no shards, being down, out, or without a placement group\n", display.Count(int64(idle), "disk takes", "disks take"))
	}
	if shards := s.Geometry.DataShards + s.Geometry.ParityShards; usable < shards {
		fmt.Fprintf(os.Stderr, "fta: warning: a stripe has %d shards but the archive has only %s, so it survives the loss of %d rather than %d\n",
			shards, display.Count(int64(usable), "disk", "disks"), s.DiskLosses, s.Geometry.ParityShards)
	}
	if a.Quiet {
		return nil
	}
	fmt.Fprintf(a.Out, "Made an archive on %s: %s.\n", display.Count(int64(len(s.Disks)), "disk", "disks"), display.Geometry(s.Geometry))
	fmt.Fprintf(a.Out, "Back up %s now. Without it, nothing in the archive can be read.\n", display.Quote(created.Keyring))
	if elsewhere || os.Getenv("FTA_CONFIG") != "" {
		fmt.Fprintf(a.Out, "To use it: export FTA_CONFIG=%s\n", display.ShellWord(created.Config))
	}
	return nil
}
