package client

import (
	"context"
	"errors"

	"nlda/fta"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

type api = ftapb.ArchiveClient

func paths(names ...string) *ftapb.PathsRequest {
	return &ftapb.PathsRequest{Paths: wire.FromNames(names)}
}

// List lists files.
func (c *Client) List(ctx context.Context, sources []string, opts fta.ListOptions, visit func(fta.Info) error) error {
	return c.do(ctx, call{
		retry: retryIfNoOutput, watch: opts.Watch, open: opener(c, api.List, wire.FromListOptions(sources, opts)),
		visit: visitEach((*ftapb.Item).GetInfo, wire.ToInfo, visit),
	})
}

// ListTrash lists the trash.
func (c *Client) ListTrash(ctx context.Context, sources []string, opts fta.ListOptions, visit func(fta.Trashed) error) error {
	return c.do(ctx, call{
		retry: retryIfNoOutput, watch: opts.Watch, open: opener(c, api.ListTrash, wire.FromListOptions(sources, opts)),
		visit: visitEach((*ftapb.Item).GetInfo, wire.ToTrashed, visit),
	})
}

// ListTerms lists the directories that have a quota or a lifetime.
func (c *Client) ListTerms(ctx context.Context, sources []string, watch fta.Watch, visit func(fta.Info) error) error {
	return c.do(ctx, call{retry: retryIfNoOutput, watch: watch, open: opener(c, api.ListTerms, paths(sources...)), visit: visitEach((*ftapb.Item).GetInfo, wire.ToInfo, visit)})
}

// Stat describes one file.
func (c *Client) Stat(ctx context.Context, path string) (fta.Info, error) {
	return lastItem(ctx, c, call{retry: retryAlways, open: opener(c, api.Stat, paths(path))}, (*ftapb.Item).GetInfo, wire.ToInfo)
}

// Usage gives the sizes of trees.
func (c *Client) Usage(ctx context.Context, sources []string, watch fta.Watch, visit func(fta.Usage) error) error {
	return c.do(ctx, call{retry: retryIfNoOutput, watch: watch, open: opener(c, api.Usage, paths(sources...)), visit: visitEach((*ftapb.Item).GetUsage, wire.ToUsage, visit)})
}

// Status gives the state of the archive.
func (c *Client) Status(ctx context.Context) (fta.Status, error) {
	return lastItem(ctx, c, call{retry: retryAlways, open: opener(c, api.Status, new(ftapb.Nothing))}, (*ftapb.Item).GetStatus, wire.ToStatus)
}

// FreshStatus gives the state of the archive once no figure lags.
func (c *Client) FreshStatus(ctx context.Context) (fta.Status, error) {
	return lastItem(ctx, c, call{retry: retryAlways, open: opener(c, api.FreshStatus, new(ftapb.Nothing))}, (*ftapb.Item).GetStatus, wire.ToStatus)
}

// Mkdir makes directories.
func (c *Client) Mkdir(ctx context.Context, dirs ...string) error {
	return c.do(ctx, call{retry: retryAlways, open: opener(c, api.Mkdir, paths(dirs...))})
}

// Move moves files.
func (c *Client) Move(ctx context.Context, sources []string, dest string, opts fta.MoveOptions) (fta.Summary, error) {
	r := wire.FromMoveOptions(sources, dest, opts)
	return c.summary(ctx, call{retry: retryNever, watch: opts.Watch, open: opener(c, api.Move, r)})
}

// Remove moves files to the trash.
func (c *Client) Remove(ctx context.Context, sources []string, opts fta.RemoveOptions) (fta.Summary, error) {
	r := wire.FromRemoveOptions(sources, opts)
	return c.summary(ctx, call{retry: retryNever, watch: opts.Watch, open: opener(c, api.Remove, r)})
}

// Undelete brings files back.
func (c *Client) Undelete(ctx context.Context, sources []string, opts fta.UndeleteOptions) (fta.Summary, error) {
	r := wire.FromUndeleteOptions(sources, opts)
	return c.summary(ctx, call{retry: retryNever, watch: opts.Watch, open: opener(c, api.Undelete, r)})
}

// Chmod changes modes.
func (c *Client) Chmod(ctx context.Context, mode string, sources []string, opts fta.ChangeOptions) (fta.Summary, error) {
	r := wire.FromChmodOptions(mode, sources, opts)
	return c.summary(ctx, call{retry: retryNever, watch: opts.Watch, open: opener(c, api.Chmod, r)})
}

// Chown changes owners.
func (c *Client) Chown(ctx context.Context, to fta.Owner, sources []string, opts fta.ChangeOptions) (fta.Summary, error) {
	r := wire.FromChownOptions(to, sources, opts)
	return c.summary(ctx, call{retry: retryNever, watch: opts.Watch, open: opener(c, api.Chown, r)})
}

// Jobs lists jobs.
func (c *Client) Jobs(ctx context.Context, visit func(fta.Job) error) error {
	return c.do(ctx, call{retry: retryIfNoOutput, open: opener(c, api.ListJobs, new(ftapb.Nothing)), visit: visitEach((*ftapb.Item).GetJob, wire.ToJob, visit)})
}

// Job describes one job.
func (c *Client) Job(ctx context.Context, id string) (fta.Job, error) {
	return lastItem(ctx, c, call{retry: retryAlways, open: opener(c, api.ShowJob, &ftapb.JobRequest{Id: []byte(id)})}, (*ftapb.Item).GetJob, wire.ToJob)
}

// WaitJob waits for a job to end.
func (c *Client) WaitJob(ctx context.Context, id string, opts fta.WaitOptions) (fta.Job, error) {
	k := call{retry: retryAndWait, watch: opts.Watch, open: opener(c, api.WaitJob, wire.FromWaitOptions(id, opts))}
	job, err := lastItem(ctx, c, k, (*ftapb.Item).GetJob, wire.ToJob)
	if err == nil && job.Ended.IsZero() { // or the job would seem to have succeeded
		err = errors.New("the daemon has not said how the job ended")
	}
	return job, err
}

// CancelJob asks for a job to be stopped.
func (c *Client) CancelJob(ctx context.Context, id string) error {
	return c.do(ctx, call{retry: retryAlways, open: opener(c, api.CancelJob, &ftapb.JobRequest{Id: []byte(id)})})
}
