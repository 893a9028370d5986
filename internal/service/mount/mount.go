// Package mount serves an archive's file system to the kernel, through FUSE.
//
// It uses go-fuse's raw interface, for two things that its higher one lacks: a bound on the memory for the files that the kernel knows,
// and separate kernel inodes for the versions of a file, so that cached pages never have to be invalidated.
package mount

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sys/unix"

	"nlda/fta"
)

const (
	// maxRead is the kernel's usual limit on one request.
	maxRead = 1 << 20
	// readsAtOnce is how many reads the kernel may have under way for its page cache, for all users together.
	readsAtOnce = 64
)

// Options says where and how to mount.
type Options struct {
	// Dir is the mount point.
	Dir string
	// AllowOther lets all users in, each with the rights that owners, modes and ACLs give.
	AllowOther bool
	// NoExec forbids running programs from the mount.
	NoExec bool
	Log    *Log
	// Metrics, if not nil, gets the mount's metrics.
	Metrics prometheus.Registerer
	// Ready is called once the mount answers.
	Ready func()
}

// server answers the kernel's requests. Those that it has no method for either change something, which the kernel refuses itself on a
// read-only mount, or are optional.
type server struct {
	fuse.RawFileSystem
	fs     *fta.FS
	kernel *fuse.Server
	shared bool
	log    *Log
	counts counts

	nodes   *nodes
	files   handles[*fta.File]
	dirs    handles[*openDir]
	retries retries
	walks   walks
	spaces  spaces
}

// Run mounts a file system, and serves it until it is unmounted. If ctx ends first, Run detaches the mount and returns. Files that are
// still open then fail once the process ends.
func Run(ctx context.Context, fsys *fta.FS, opts Options) error {
	point, err := preparePoint(ctx, opts.Dir)
	if err != nil {
		return err
	}
	trail, err := fsys.Trail(ctx, ".")
	if err == nil && opts.AllowOther {
		err = checkShareable(trail[:len(trail)-1])
	}
	if err != nil {
		return err
	}
	s := &server{RawFileSystem: fuse.NewDefaultRawFileSystem(), fs: fsys, shared: opts.AllowOther, log: opts.Log, nodes: newNodes(trail)}
	s.counts, s.walks.byThread = newCounts(), map[uint32]*walk{}
	if opts.Metrics != nil {
		opts.Metrics.MustRegister(s.collectors()...)
	}
	top := trail[len(trail)-1].Path
	if s.kernel, err = fuse.NewServer(s, point.path, fuseOptions(top, opts)); err != nil {
		return explainRefusal(point.path, opts.AllowOther, err)
	}
	point.noteMounted()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		s.kernel.Serve()
	}()
	s.log.Info("mounted", "path", top, "dir", point.path)
	opts.Ready()
	select {
	case <-ended:
	case <-ctx.Done():
		if err := point.detach(context.WithoutCancel(ctx)); err != nil {
			return fmt.Errorf("unmount %s: %w", point.path, err)
		}
	}
	s.log.Info("unmounted", "dir", point.path)
	return nil
}

// SourcePrefix starts the name of a mount's source, in fstab and in df. The archive's path follows it.
const SourcePrefix = "fta:"

const subtype = "fta"

func fuseOptions(top string, opts Options) *fuse.MountOptions {
	o := &fuse.MountOptions{
		FsName: SourcePrefix + top, Name: subtype, AllowOther: opts.AllowOther,
		// The kernel checks permissions, since only it sees every access, and all of the user's groups.
		Options: []string{"ro", "nosuid", "nodev", "default_permissions"}, EnableAcl: true,
		DirectMount: true, DirectMountFlags: unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV,
		ExplicitDataCacheControl: true, EnableSymlinkCaching: true, DisableSplice: true,
		MaxWrite: maxRead, MaxBackground: readsAtOnce,
		Logger: slog.NewLogLogger(opts.Log.Handler(), slog.LevelWarn),
	}
	if opts.NoExec {
		o.Options = append(o.Options, "noexec")
	}
	return o
}
