package remote

import (
	"context"
	"io"

	"nlda/fta"
	"nlda/internal/service/client"
)

// ask is Archive.do for a call that has a result.
func ask[Result any](ctx context.Context, a *Archive, call func(*client.Client) (Result, error)) (result Result, err error) {
	err = a.do(ctx, func(c *client.Client) (err error) {
		result, err = call(c)
		return err
	})
	return result, err
}

// Put stores local files.
func (a *Archive) Put(ctx context.Context, sources []string, dest string, opts fta.PutOptions) (fta.Summary, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Summary, error) { return c.Put(ctx, sources, dest, opts) })
}

// PutStream stores what a reader gives as one file.
func (a *Archive) PutStream(ctx context.Context, from io.Reader, dest string, opts fta.PutOptions) (fta.Summary, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Summary, error) { return c.PutStream(ctx, from, dest, opts) })
}

// Get recalls files to a local directory.
func (a *Archive) Get(ctx context.Context, sources []string, dest string, opts fta.GetOptions) (fta.Summary, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Summary, error) { return c.Get(ctx, sources, dest, opts) })
}

// Cat writes files to a stream.
func (a *Archive) Cat(ctx context.Context, w io.Writer, sources []string, opts fta.CatOptions) (fta.Summary, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Summary, error) { return c.Cat(ctx, w, sources, opts) })
}

// Sum gives the SHA-256 of files.
func (a *Archive) Sum(ctx context.Context, sources []string, opts fta.SumOptions, visit func(fta.Sum) error) (fta.Summary, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Summary, error) { return c.Sum(ctx, sources, opts, visit) })
}

// Verify checks stored data, and can compare it with a local tree.
func (a *Archive) Verify(ctx context.Context, sources []string, opts fta.VerifyOptions) (fta.Summary, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Summary, error) { return c.Verify(ctx, sources, opts) })
}

// List lists files.
func (a *Archive) List(ctx context.Context, sources []string, opts fta.ListOptions, visit func(fta.Info) error) error {
	return a.do(ctx, func(c *client.Client) error { return c.List(ctx, sources, opts, visit) })
}

// ListTrash lists the trash.
func (a *Archive) ListTrash(ctx context.Context, sources []string, opts fta.ListOptions, visit func(fta.Trashed) error) error {
	return a.do(ctx, func(c *client.Client) error { return c.ListTrash(ctx, sources, opts, visit) })
}

// ListTerms lists the directories that have a quota or a lifetime.
func (a *Archive) ListTerms(ctx context.Context, sources []string, watch fta.Watch, visit func(fta.Info) error) error {
	return a.do(ctx, func(c *client.Client) error { return c.ListTerms(ctx, sources, watch, visit) })
}

// Stat describes one file.
func (a *Archive) Stat(ctx context.Context, path string) (fta.Info, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Info, error) { return c.Stat(ctx, path) })
}

// Usage gives the sizes of trees.
func (a *Archive) Usage(ctx context.Context, sources []string, watch fta.Watch, visit func(fta.Usage) error) error {
	return a.do(ctx, func(c *client.Client) error { return c.Usage(ctx, sources, watch, visit) })
}

// Status gives the state of the archive.
func (a *Archive) Status(ctx context.Context) (fta.Status, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Status, error) { return c.Status(ctx) })
}

// Mkdir makes directories.
func (a *Archive) Mkdir(ctx context.Context, paths ...string) error {
	return a.do(ctx, func(c *client.Client) error { return c.Mkdir(ctx, paths...) })
}

// Move moves files.
func (a *Archive) Move(ctx context.Context, sources []string, dest string, opts fta.MoveOptions) (fta.Summary, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Summary, error) { return c.Move(ctx, sources, dest, opts) })
}

// Remove moves files to the trash.
func (a *Archive) Remove(ctx context.Context, sources []string, opts fta.RemoveOptions) (fta.Summary, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Summary, error) { return c.Remove(ctx, sources, opts) })
}

// Undelete brings files back from the trash.
func (a *Archive) Undelete(ctx context.Context, sources []string, opts fta.UndeleteOptions) (fta.Summary, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Summary, error) { return c.Undelete(ctx, sources, opts) })
}

// Chmod changes modes.
func (a *Archive) Chmod(ctx context.Context, mode string, sources []string, opts fta.ChangeOptions) (fta.Summary, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Summary, error) { return c.Chmod(ctx, mode, sources, opts) })
}

// Chown changes owners and groups.
func (a *Archive) Chown(ctx context.Context, to fta.Owner, sources []string, opts fta.ChangeOptions) (fta.Summary, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Summary, error) { return c.Chown(ctx, to, sources, opts) })
}

// Submit hands a put or a get to the daemons, as a job.
func (a *Archive) Submit(ctx context.Context, t fta.Transfer, opts fta.SubmitOptions) (fta.Job, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Job, error) { return c.Submit(ctx, t, opts) })
}

// Jobs lists jobs.
func (a *Archive) Jobs(ctx context.Context, visit func(fta.Job) error) error {
	return a.do(ctx, func(c *client.Client) error { return c.Jobs(ctx, visit) })
}

// Job describes one job.
func (a *Archive) Job(ctx context.Context, id string) (fta.Job, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Job, error) { return c.Job(ctx, id) })
}

// WaitJob waits for a job to end.
func (a *Archive) WaitJob(ctx context.Context, id string, opts fta.WaitOptions) (fta.Job, error) {
	return ask(ctx, a, func(c *client.Client) (fta.Job, error) { return c.WaitJob(ctx, id, opts) })
}

// CancelJob asks for a job to be stopped.
func (a *Archive) CancelJob(ctx context.Context, id string) error {
	return a.do(ctx, func(c *client.Client) error { return c.CancelJob(ctx, id) })
}
