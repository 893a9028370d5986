package admincmd

import (
	"cmp"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"nlda/internal/cli/app"
	"nlda/internal/cli/exit"
	"nlda/internal/host/config"
	"nlda/internal/service/daemon"
)

// heapForEach is the heap that a daemon allows itself for each transfer and each step of a job.
const heapForEach = 24 << 20

func serveCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run a daemon that moves data for all users",
		Long: `Serve holds the archive's keys and credentials, so that users need none. It reaches their files with their own ids, and shares
jobs with the archive's other daemons. Run it as root. SIGTERM drains it.`,
		Example: "  fta serve --listen unix:/run/fta.sock --listen :770",
		Args:    cobra.NoArgs,
	}
	var listen []string
	var name, metricsListen string
	rate, flags := rateFlag(cmd, "move"), cmd.Flags()
	flags.StringArrayVar(&listen, "listen", nil, "serve at this `ADDR`, unix:PATH or HOST:PORT (repeatable; default: as in the config)")
	flags.StringVar(&name, "name", "", "its node's `NAME` in Slurm (default: as in the config, or the host's)")
	flags.StringVar(&metricsListen, "metrics-listen", "", "serve metrics and a status page at this `ADDR`, HOST:PORT (default: as in the config)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		a.Start()
		cfg, err := config.Load(a.ConfigPath)
		if err != nil {
			return err
		}
		s := &cfg.Serve
		if len(listen) > 0 {
			s.Listen = listen
		} else if len(s.Listen) == 0 {
			return exit.UsageError(`serve needs --listen, or "listen" in the config's [serve] section`)
		}
		if flags.Changed("bwlimit") {
			s.BWLimit = *rate
		}
		if flags.Changed("metrics-listen") {
			s.MetricsListen = metricsListen
		}
		cfg.Codec = cmp.Or(string(a.Codec()), cfg.Codec)
		s.Name, cfg.MungeSocket = cmp.Or(name, s.Name), cmp.Or(os.Getenv("FTA_MUNGE_SOCKET"), cfg.MungeSocket)
		app.LimitHeap(int64(s.MaxTransfers+s.Workers) * heapForEach)
		a.SetGraceTime(s.DrainTime.Duration + daemon.CommitTime + 5*time.Second)
		level := slog.LevelInfo
		if a.Quiet {
			level = slog.LevelWarn
		}
		return daemon.Run(cmd.Context(), cfg, slog.New(slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: level})))
	}
	return cmd
}
