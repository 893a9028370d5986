package fta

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
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/revision"
)

const (
	// maxListBytes bounds the list of sources that a job keeps in the catalog.
	maxListBytes  = 1 << 30
	listPageBytes = 256 << 10
	// maxShown is how much of a path a job's own record has.
	maxShown = 1024
)

// Transfer is a put or a get, to be made as a job. Exactly one of Put and Get is set; their Watch is not used.
type Transfer struct {
	Sources []string
	Dest    string
	Put     *PutOptions
	Get     *GetOptions
}

// SubmitOptions changes how a job runs.
type SubmitOptions struct {
	// Key, if set, makes it safe to submit twice: an open job of the caller's with this key and destination is taken for the new one.
	Key string
	// Nodes keeps the job to the movers of these names. If none of them is running, any may work on it.
	Nodes []string
	// Held has the movers work on the job only while a WaitJob holds it, as for the length of a Slurm allocation.
	Held bool
}

// admitting keeps submissions to this process from slipping past the limits together.
var admitting sync.Mutex

// Submit enters a job in the catalog. Past the limits on open jobs, or with no mover running, it returns ErrUnavailable.
func (a *Archive) Submit(ctx context.Context, t Transfer, opts SubmitOptions) (Job, error) {
	j, err := a.enterJob(ctx, t, opts)
	if err != nil {
		return Job{}, report.ExplainStop(ctx, err)
	}
	if a.submitted != nil {
		a.submitted()
	}
	return describeJob(j, nil), nil
}

func (a *Archive) enterJob(ctx context.Context, t Transfer, opts SubmitOptions) (*catalog.Job, error) {
	order, sel, err := a.orderOf(t)
	if err != nil {
		return nil, err
	} else if len(opts.Key) > maxShown {
		return nil, fault.Errorf(fault.Invalid, "a job's key is past the limit of %d bytes", maxShown)
	}
	if t.Put != nil { // so that the refusal comes now
		if err := a.guard.Check(ctx, revision.Few); err != nil {
			return nil, err
		}
	}
	j := &catalog.Job{ID: catalog.NewJobID(), UID: a.user.Caller().UID, Key: opts.Key, Get: t.Get != nil, Dest: shown(t.Dest)}
	if j.Nodes, err = a.liveNodes(ctx, opts.Nodes); err != nil {
		return nil, err
	}
	// The limits are asked twice: now, so that a refusal comes at once.
	if known, err := a.admitJob(ctx, j); known != nil || err != nil {
		return known, err
	}
	if err := a.storeSources(ctx, j, order, sel); err != nil {
		return nil, err
	}
	if free, err := a.catalog.Order(j.ID).Create(ctx, order); err != nil || !free || time.Since(j.ID.Time()) > catalog.SubmitTime/2 {
		return nil, cmp.Or(err, fault.Errorf(fault.Unavailable, "the job could not be entered in time"))
	}
	admitting.Lock()
	defer admitting.Unlock()
	if known, err := a.admitJob(ctx, j); known != nil || err != nil {
		return known, err
	}
	if j.Submitted = time.Now().UnixMilli(); opts.Held {
		j.HeldUntil = time.Now().Add(a.config.Serve.Lease.Duration).UnixMilli()
	}
	return j, a.catalog.AddJob(ctx, j)
}

func shown(path string) string { return path[:min(len(path), maxShown)] }

// orderOf refuses what Put or Get would refuse before they begin.
func (a *Archive) orderOf(t Transfer) (o *catalog.Order, sel selection.Selection, err error) {
	c := a.user.Caller()
	o = &catalog.Order{GID: c.GID, Groups: c.Groups, Dir: c.Dir, Umask: c.Umask, Sources: t.Sources, Dest: t.Dest}
	if a.agent == nil {
		o.Dir, _ = os.Getwd() // without one, only relative paths fail
	}
	switch put, get := t.Put, t.Get; {
	case (put == nil) == (get == nil) || put != nil && put.DryRun || get != nil && get.DryRun:
		err = fault.Errorf(fault.Invalid, "a job is either a put or a get, and no dry run")
	case put != nil:
		sel, o.SHA256, o.Force = put.Selection, *cmp.Or(put.SHA256, &a.config.SHA256), put.Force
		_, err = pathname.Clean(t.Dest)
	case t.Dest == "":
		err = errNoDest
	default:
		sel, o.Overwrite, o.Touch, o.LayoutXattrs, o.NoXattrs, o.NoRepair = get.Selection, get.Overwrite, get.Touch, get.LayoutXattrs, get.NoXattrs, get.NoRepair
	}
	o.Listed, o.AsName, o.Parents, o.Exclude = sel.List != nil, sel.AsName, sel.Parents, sel.Exclude
	return o, sel, err
}

// liveNodes returns the nodes to keep a job to.
func (a *Archive) liveNodes(ctx context.Context, nodes []string) ([]string, error) {
	movers, err := a.catalog.Movers(ctx)
	if err == nil && len(movers) == 0 && a.agent == nil {
		err = fault.Errorf(fault.Unavailable, "no daemon is running to do the job: `fta serve` starts one")
	}
	for _, m := range movers {
		if slices.Contains(nodes, m.Name) {
			return nodes, nil
		}
	}
	return nil, err
}

// admitJob checks the limits, or returns the job that j repeats, which it gives j's nodes.
func (a *Archive) admitJob(ctx context.Context, j *catalog.Job) (known *catalog.Job, err error) {
	all, own, limits := 0, 0, a.config.Serve
	for open, err := range a.catalog.Jobs(ctx, false) {
		if err != nil {
			return nil, err
		} else if all++; open.UID != j.UID {
			continue
		}
		if own++; j.Key != "" && open.Key == j.Key && open.Get == j.Get && open.Dest == j.Dest && !open.Cancelled {
			known, _, err = a.catalog.UpdateJob(ctx, open.ID, func(open *catalog.Job) bool {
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
func (a *Archive) storeSources(ctx context.Context, j *catalog.Job, order *catalog.Order, sel selection.Selection) error {
	all, err := selection.NewSources(sel)
	if err != nil {
		return err
	}
	defer all.Close()
	var page catalog.Names
	var size, total int
	flush := func() error {
		if size == 0 {
			return nil
		}
		err := a.catalog.Names(j.ID, order.Pages).Write(ctx, &page)
		order.Pages, page.Names, size = order.Pages+1, nil, 0
		return err
	}
	var lookout posix.Identifier
	sight := func(s posix.DirIdentity, fresh bool) {
		if fresh && len(order.Dirs) < maxSightings {
			order.Dirs = append(order.Dirs, catalog.DirIdentityOf(s))
		}
	}
	err = all.AddAll(order.Sources, func(p string, listed bool) error {
		if j.Source, j.Sources = cmp.Or(j.Source, shown(p)), j.Sources+1; !j.Get {
			if a.agent == nil {
				sight(lookout.Source(p))
			}
			if err := all.Add(p, a.localName(p)); err != nil {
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
	if a.agent != nil {
		for _, s := range *a.sightings {
			sight(s, true)
		}
	} else if j.Get {
		sight(lookout.Dest(order.Dest))
	}
	return errors.Join(all.Check(), flush())
}
