package jobs

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/handle"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/scan"
	"nlda/internal/core/selection"
	"nlda/internal/core/sight"
	"nlda/internal/ops/get"
	"nlda/internal/ops/put"
	"nlda/internal/stripes/revision"
)

const (
	// maxListBytes bounds the list of sources that a job keeps in the catalog.
	maxListBytes  = 1 << 30
	listPageBytes = 256 << 10
	// maxShown is how many bytes of a path are kept in a job's own row.
	maxShown = 1024
)

// Transfer is a put or a get that is to run as a job. Exactly one of Put and Get must be set. Their Watch is not used.
type Transfer struct {
	Sources []string
	Dest    string
	Put     *put.Options
	Get     *get.Options
}

// SubmitOptions changes how a job runs.
type SubmitOptions struct {
	// Key, if set, makes it safe to submit the same job twice. If the caller has an open job with this key, command and
	// destination, that job is returned and no new one is made.
	Key string
	// Nodes restricts the job to the daemons with these names. If none of them is running, any daemon may work on it.
	Nodes []string
	// Held makes the daemons work on the job only while an Archive.WaitJob call holds it, for example during a Slurm allocation.
	Held bool
}

// admitting serializes the submissions in this process, so that concurrent ones cannot exceed the limits together.
var admitting sync.Mutex

// Submit enters a job in the catalog. It returns fault.Unavailable if a limit on open jobs is reached, or if no daemon is running.
func Submit(ctx context.Context, a *handle.Handle, from *Origin, t Transfer, opts SubmitOptions) (Job, error) {
	j, err := enterJob(ctx, a, from, t, opts)
	if err != nil {
		return Job{}, report.ExplainStop(ctx, err)
	}
	if from.isClient {
		from.daemon.wake()
	}
	return describeJob(j, nil), nil
}

func enterJob(ctx context.Context, a *handle.Handle, from *Origin, t Transfer, opts SubmitOptions) (*jobstore.Job, error) {
	order, sel, err := orderOf(a, from, t)
	if err != nil {
		return nil, err
	} else if len(opts.Key) > maxShown {
		return nil, fault.Errorf(fault.Invalid, "a job's key is past the limit of %d bytes", maxShown)
	}
	// A put into an outdated catalog is refused now, rather than when the job runs.
	if t.Put != nil {
		if err := a.CheckCurrent(ctx, revision.Few); err != nil {
			return nil, err
		}
	}
	j := &jobstore.Job{ID: catalog.NewJobID(), UID: a.User().Caller().UID, Key: opts.Key, Get: t.Get != nil, Dest: shown(t.Dest)}
	j.Nodes, err = liveNodes(ctx, a, from, opts.Nodes)
	if err != nil {
		return nil, err
	}
	// The limits are checked twice. This first check refuses the job before its sources are stored.
	if known, err := admitJob(ctx, a, j); known != nil || err != nil {
		return known, err
	}
	if err := storeSources(ctx, a, from, j, order, sel); err != nil {
		return nil, err
	}
	if free, err := OrderRow(a.Catalog(), j.ID).Create(ctx, order); err != nil || !free || time.Since(j.ID.Time()) > jobstore.SubmitTime/2 {
		return nil, cmp.Or(err, fault.Errorf(fault.Unavailable, "the job could not be entered in time"))
	}
	admitting.Lock()
	defer admitting.Unlock()
	if known, err := admitJob(ctx, a, j); known != nil || err != nil {
		return known, err
	}
	j.Submitted = time.Now().UnixMilli()
	if opts.Held {
		j.HeldUntil = time.Now().Add(a.Config().Serve.Lease.Duration).UnixMilli()
	}
	return j, a.Catalog().Jobs().Add(ctx, j)
}

func shown(path string) string { return path[:min(len(path), maxShown)] }

// orderOf makes the order for a transfer. It refuses what a put or a get would refuse before it begins.
func orderOf(a *handle.Handle, from *Origin, t Transfer) (o *Order, sel selection.Selection, err error) {
	switch {
	case (t.Put == nil) == (t.Get == nil) || t.Put != nil && t.Put.DryRun || t.Get != nil && t.Get.DryRun:
		return nil, sel, fault.Errorf(fault.Invalid, "a job is either a put or a get, and no dry run")
	case t.Put != nil:
		o, sel = orderOfPut(*t.Put, a.Config().SHA256), t.Put.Selection
		_, err = pathname.Clean(t.Dest)
		if err = cmp.Or(err, put.CheckOptions(*t.Put)); !a.Catalog().Indexed() && !o.RemoveSourceFiles { // or release 1 could do no job that comes from Slurm
			o.Logs = nil
		}
	default:
		o, sel = orderOfGet(*t.Get), t.Get.Selection
		err = get.CheckDest(t.Dest)
	}
	c := a.User().Caller()
	o.GID, o.Groups, o.Dir, o.Umask, o.Sources, o.Dest = c.GID, c.Groups, c.Dir, c.Umask, t.Sources, t.Dest
	if !from.isClient {
		o.Dir, _ = os.Getwd() // without a working directory, only relative paths fail
	}
	return o, sel, err
}

// liveNodes returns the nodes to restrict a job to: the given ones if a daemon is running on any of them, and otherwise nil.
func liveNodes(ctx context.Context, a *handle.Handle, from *Origin, nodes []string) ([]string, error) {
	daemons, err := a.Catalog().Daemons().Alive(ctx)
	if err == nil && len(daemons) == 0 && !from.isClient {
		err = fault.Errorf(fault.Unavailable, "no daemon is running to do the job: `fta serve` starts one")
	}
	for _, m := range daemons {
		if slices.Contains(nodes, m.Name) {
			return nodes, nil
		}
	}
	return nil, err
}

// admitJob checks the limits on open jobs. If j repeats an open job, it instead gives that job j's nodes and returns it.
func admitJob(ctx context.Context, a *handle.Handle, j *jobstore.Job) (known *jobstore.Job, err error) {
	all, own, limits := 0, 0, a.Config().Serve
	for open, err := range a.Catalog().Jobs().List(ctx, false) {
		if err != nil {
			return nil, err
		}
		all++
		if open.UID != j.UID {
			continue
		}
		own++
		if j.Key != "" && open.Key == j.Key && open.Get == j.Get && open.Dest == j.Dest && !open.Cancelled {
			known, _, err = a.Catalog().Jobs().Update(ctx, open.ID, func(open *jobstore.Job) bool {
				open.Nodes, open.Declined, open.ErrKind, open.Err = j.Nodes, nil, 0, ""
				return true
			})
			return known, err
		}
	}
	if own >= limits.MaxUserJobs {
		err = fault.Errorf(fault.Unavailable, "you have %d open jobs, which is the limit: wait for one, or cancel one", own)
	} else if all >= limits.MaxJobs {
		err = fault.Errorf(fault.Unavailable, "the archive has %d open jobs, which is the limit: try again later", all)
	}
	return nil, err
}

// storeSources checks the sources, writes the pages of the list, and completes the order.
func storeSources(ctx context.Context, a *handle.Handle, from *Origin, j *jobstore.Job, order *Order, sel selection.Selection) error {
	all, err := selection.NewSources(sel)
	if err != nil {
		return err
	}
	defer all.Close()
	var page jobstore.Names
	var size, total int
	flush := func() error {
		if size == 0 {
			return nil
		}
		err := a.Catalog().Jobs().Names(j.ID, order.Pages).Write(ctx, &page)
		order.Pages, page.Names, size = order.Pages+1, nil, 0
		return err
	}
	survey, look := sight.New(sel), func(string) {}
	if !from.isClient && j.Get {
		look = survey.Dest(order.Dest)
	} else if !from.isClient {
		look = survey.SourcesOf(order.OneFileSystem)
	}
	err = all.AddAll(order.Sources, func(p string, listed bool) error {
		j.Source, j.Sources = cmp.Or(j.Source, shown(p)), j.Sources+1
		if look(p); !j.Get {
			if err := all.Add(p, scan.LocalName(a.Files(), p)); err != nil {
				return err
			}
		}
		if listed {
			page.Names, size, total = append(page.Names, p), size+len(p)+1, total+len(p)+1
		}
		if total > maxListBytes {
			return fault.Errorf(fault.Invalid, "the list of files is past the limit of %d MiB for a job", maxListBytes>>20)
		} else if size >= listPageBytes {
			return flush()
		}
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	dirs := survey.Found()
	if from.isClient {
		dirs = from.expected()
	}
	for _, dir := range dirs[:min(len(dirs), maxDirs)] {
		order.Sightings = append(order.Sightings, DirIdentityOf(dir))
	}
	return errors.Join(all.Check(), flush())
}
