// Package mountcmd is `fta mount`, and the ways in which the system starts it: in the background, from fstab and from systemd.
package mountcmd

import (
	"context"
	"errors"
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/exit"
	"nlda/internal/core/access"
	"nlda/internal/host/config"
	"nlda/internal/service/monitor"
	"nlda/internal/service/mount"
	"nlda/remote"
)

// command has the values of the flags.
type command struct {
	*app.App
	path, metricsListen, logFile   string
	cache                          config.Size
	allowOther, noExec, background bool
}

// Command returns `fta mount`.
func Command(a *app.App) *cobra.Command {
	c := &command{App: a, cache: 1 << 30}
	cmd := &cobra.Command{
		Use:   "mount [--path PATH] [--allow-other] DIR",
		Short: "Show the archive as a read-only file system",
		Long: `Mount lets any program read the archive, with no recall. DIR must be an empty directory. The command runs until it gets a
signal, or DIR is unmounted with umount or fusermount3 -u.`,
		Example: "  fta mount --background --path /campaign ~/archive\n  ncdump -h ~/archive/run42/out.nc\n  fusermount3 -u ~/archive",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 1 {
				return errors.New("mount takes only the directory to mount on: name the archive's path with --path")
			} else if len(args) == 0 || args[0] == "" {
				return errors.New("mount needs a directory to mount on")
			}
			return nil
		},
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs),
		RunE:              func(cmd *cobra.Command, args []string) error { return c.run(cmd.Context(), args[0]) },
	}
	flags := cmd.Flags()
	flags.StringVar(&c.path, "path", "/", "show only this `PATH` of the archive")
	flags.BoolVar(&c.allowOther, "allow-other", false, "let all users in, each as owners, modes and ACLs allow")
	flags.BoolVar(&c.noExec, "noexec", false, "forbid running programs from the mount")
	flags.Var(&c.cache, "cache", "use at most this much memory for data that is fetched ahead")
	flags.BoolVar(&c.background, "background", false, "return once the mount answers, and leave a process to serve it")
	flags.StringVar(&c.logFile, "log", "", "append the log to this `FILE` (default: standard error, or syslog in the background)")
	flags.StringVar(&c.metricsListen, "metrics-listen", "", "serve metrics at this `ADDR`, HOST:PORT")
	_ = cmd.RegisterFlagCompletionFunc("path", a.CompleteArchivePath(0)) // which fails only for a flag that is not there
	return cmd
}

func (c *command) run(ctx context.Context, dir string) error {
	c.Start()
	if c.path == "" { // an unset variable in a script must not share the whole archive
		return exit.UsageError("--path needs a path")
	} else if c.background && !isBackground() {
		return c.startInBackground(ctx)
	}
	go keepHeapLimited(ctx)
	log, err := c.openLog()
	if err != nil {
		return err
	}
	opts := mount.Options{Dir: dir, AllowOther: c.allowOther, NoExec: c.noExec, Log: &mount.Log{Logger: log}, Ready: func() { c.announce(log) }}
	if c.metricsListen != "" {
		if opts.Metrics, err = serveMetrics(ctx, c.metricsListen, log); err != nil {
			return err
		}
	}
	fsys, release, err := c.openFS(ctx, opts)
	if err != nil {
		return err
	}
	defer release()
	defer fsys.Close()
	return mount.Run(ctx, fsys, opts)
}

func serveMetrics(ctx context.Context, address string, log *slog.Logger) (prometheus.Registerer, error) {
	listener, err := monitor.Listen(ctx, address)
	if err != nil {
		return nil, err
	}
	registry := monitor.NewRegistry()
	go func() {
		if err := monitor.ServeMetrics(ctx, listener, registry, log); err != nil {
			log.Error("the metrics port has failed", "error", err)
		}
	}()
	log.Info("serving metrics", "address", listener.Addr().String())
	return registry, nil
}

// openFS opens the archive in this process, or through its daemons. The file system does not end with ctx, so that no read fails
// between a signal and the unmount.
func (c *command) openFS(ctx context.Context, m mount.Options) (_ *fta.FS, release func(), _ error) {
	cfg, err := c.Config()
	if err != nil {
		return nil, nil, err
	}
	opts := fta.FSOptions{Path: c.path, Cache: max(int64(c.cache), 1), OnEvent: m.Log.Event}
	if len(cfg.Servers) > 0 {
		if c.Codec() != "" {
			return nil, nil, app.ErrCodecThroughDaemon
		}
		archive, err := remote.Open(ctx, remote.Options{Servers: cfg.Servers, Config: c.ConfigPath, OnFailover: m.Log.Failover})
		if err != nil {
			return nil, nil, err
		}
		fsys, err := archive.FS(context.WithoutCancel(ctx), opts)
		return fsys, func() {}, err
	}
	mover, err := fta.OpenMover(ctx, cfg.File, fta.MoverOptions{Codec: c.Codec(), Log: m.Log.Logger})
	if err != nil {
		return nil, nil, err
	}
	fsys, err := mover.FS(context.WithoutCancel(ctx), access.Self(), opts)
	if err != nil {
		mover.Close()
		return nil, nil, err
	}
	if m.Metrics != nil {
		prometheus.WrapRegistererWith(prometheus.Labels{"archive": mover.ArchiveID()}, m.Metrics).MustRegister(mover.Metrics())
	}
	return fsys, mover.Close, nil
}
