package client

import (
	"context"

	"nlda/fta"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

func (c *Client) repairs(ctx context.Context, opts fta.RepairOptions, open func(context.Context) (reports, error)) (fta.RepairSummary, error) {
	k := call{retry: retryIfNoOutput, watch: opts.Watch, open: open}
	if opts.OnStripe != nil {
		k.visit = visitEach((*ftapb.Item).GetRepaired, wire.ToRepaired, func(r fta.Repaired) error { opts.OnStripe(r); return nil })
	}
	return lastItem(ctx, c, k, (*ftapb.Item).GetRepairSummary, wire.ToRepairSummary)
}

// Repair repairs the stripes that are due.
func (c *Client) Repair(ctx context.Context, opts fta.RepairOptions) (fta.RepairSummary, error) {
	return c.repairs(ctx, opts, opener(c, api.Repair, wire.FromRepairOptions(opts)))
}

// DrainDisks moves all shards off disks.
func (c *Client) DrainDisks(ctx context.Context, names []string, opts fta.DrainOptions) (fta.RepairSummary, error) {
	r := wire.FromDrainOptions(names, opts)
	return c.repairs(ctx, opts.RepairOptions, opener(c, api.DrainDisks, r))
}

// ReturnDisks takes back a drain or a loss.
func (c *Client) ReturnDisks(ctx context.Context, names []string) error {
	return c.do(ctx, call{retry: retryNever, open: opener(c, api.ReturnDisks, &ftapb.DisksRequest{Disks: wire.FromNames(names)})})
}

// CheckStop tells whether some disks can be stopped.
func (c *Client) CheckStop(ctx context.Context, disks fta.DiskChoice) (fta.StopCheck, error) {
	k := call{retry: retryAlways, open: opener(c, api.CheckStop, wire.FromOutage(disks, fta.OutageOptions{}))}
	return lastItem(ctx, c, k, (*ftapb.Item).GetStopCheck, wire.ToStopCheck)
}

// BeginOutage plans an outage of some disks.
func (c *Client) BeginOutage(ctx context.Context, disks fta.DiskChoice, opts fta.OutageOptions) (fta.StopCheck, error) {
	k := call{retry: retryAlways, open: opener(c, api.BeginOutage, wire.FromOutage(disks, opts))}
	return lastItem(ctx, c, k, (*ftapb.Item).GetStopCheck, wire.ToStopCheck)
}

// EndOutage ends the planned outage of some disks.
func (c *Client) EndOutage(ctx context.Context, disks fta.DiskChoice, force bool) error {
	return c.do(ctx, call{retry: retryAlways, open: opener(c, api.EndOutage, wire.FromOutage(disks, fta.OutageOptions{Force: force}))})
}

// Scrub finds missing and corrupt shards.
func (c *Client) Scrub(ctx context.Context, opts fta.ScrubOptions) (fta.ScrubSummary, error) {
	r := wire.FromScrubOptions(opts)
	return lastItem(ctx, c, call{retry: retryIfNoOutput, watch: opts.Watch, open: opener(c, api.Scrub, r)}, (*ftapb.Item).GetScrubSummary, wire.ToScrubSummary)
}

// Collect runs gc.
func (c *Client) Collect(ctx context.Context, opts fta.CollectOptions) (fta.CollectSummary, error) {
	r := wire.FromCollectOptions(opts)
	return lastItem(ctx, c, call{retry: retryNever, watch: opts.Watch, open: opener(c, api.Collect, r)}, (*ftapb.Item).GetCollectSummary, wire.ToCollectSummary)
}

// Snapshot stores the catalog's names in stripes, for a rebuild.
func (c *Client) Snapshot(ctx context.Context) error {
	return c.do(ctx, call{retry: retryAlways, open: opener(c, api.Snapshot, new(ftapb.Nothing))})
}

// Check cross-checks the catalog and the shards.
func (c *Client) Check(ctx context.Context, watch fta.Watch) (fta.CheckSummary, error) {
	k := call{retry: retryIfNoOutput, watch: watch, open: opener(c, api.Check, new(ftapb.Nothing))}
	return lastItem(ctx, c, k, (*ftapb.Item).GetCheckSummary, wire.ToCheckSummary)
}

// RestartCheck is like Check, but does not go on with a check that is unfinished.
func (c *Client) RestartCheck(ctx context.Context, watch fta.Watch) (fta.CheckSummary, error) {
	k := call{retry: retryIfNoOutput, watch: watch, open: opener(c, api.RestartCheck, new(ftapb.Nothing))}
	return lastItem(ctx, c, k, (*ftapb.Item).GetCheckSummary, wire.ToCheckSummary)
}

// MendCatalog mends the rows of the catalog that are damaged or missing.
func (c *Client) MendCatalog(ctx context.Context, watch fta.Watch) (fta.MendSummary, error) {
	k := call{retry: retryIfNoOutput, watch: watch, open: opener(c, api.MendCatalog, new(ftapb.Nothing))}
	return lastItem(ctx, c, k, (*ftapb.Item).GetMendSummary, wire.ToMendSummary)
}

// SetTerms changes a directory's quota or lifetime. change may set fields, but must not read them: it is not given the current
// values.
func (c *Client) SetTerms(ctx context.Context, path string, change func(*fta.Terms)) (fta.Terms, error) {
	return lastItem(ctx, c, call{retry: retryNever, open: opener(c, api.SetTerms, wire.TermsRequest(path, change))}, (*ftapb.Item).GetTerms, wire.ToTerms)
}

// Keys lists the keys.
func (c *Client) Keys(ctx context.Context) (keys []fta.Key, err error) {
	visit := visitEach((*ftapb.Item).GetKey, wire.ToKey, func(key fta.Key) error { keys = append(keys, key); return nil })
	err = c.do(ctx, call{retry: retryIfNoOutput, open: opener(c, api.ListKeys, new(ftapb.Nothing)), visit: visit})
	return keys, err
}
