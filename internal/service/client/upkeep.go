package client

import (
	"context"

	"nlda/fta"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

func (c *Client) repairs(ctx context.Context, opts fta.RepairOptions, open func(context.Context) (reports, error)) (fta.RepairSummary, error) {
	k := call{repeat: ifUnheard, watch: opts.Watch, open: open}
	if opts.OnStripe != nil {
		k.visit = each((*ftapb.Item).GetRepaired, wire.ToRepaired, func(r fta.Repaired) error { opts.OnStripe(r); return nil })
	}
	return last(ctx, c, k, (*ftapb.Item).GetRepairSummary, wire.ToRepairSummary)
}

// Repair repairs the stripes that are due.
func (c *Client) Repair(ctx context.Context, opts fta.RepairOptions) (fta.RepairSummary, error) {
	return c.repairs(ctx, opts, by(c, api.Repair, wire.FromRepairOptions(opts)))
}

// DrainDisks moves all shards off disks.
func (c *Client) DrainDisks(ctx context.Context, names []string, opts fta.DrainOptions) (fta.RepairSummary, error) {
	r := wire.FromDrainOptions(names, opts)
	return c.repairs(ctx, opts.RepairOptions, by(c, api.DrainDisks, r))
}

// ReturnDisks takes back a drain or a loss.
func (c *Client) ReturnDisks(ctx context.Context, names []string) error {
	return c.do(ctx, call{repeat: never, open: by(c, api.ReturnDisks, &ftapb.DisksRequest{Disks: wire.FromNames(names)})})
}

// Scrub finds missing and rotten shards.
func (c *Client) Scrub(ctx context.Context, opts fta.ScrubOptions) (fta.ScrubSummary, error) {
	r := wire.FromScrubOptions(opts)
	return last(ctx, c, call{repeat: ifUnheard, watch: opts.Watch, open: by(c, api.Scrub, r)}, (*ftapb.Item).GetScrubSummary, wire.ToScrubSummary)
}

// Collect frees room.
func (c *Client) Collect(ctx context.Context, opts fta.CollectOptions) (fta.CollectSummary, error) {
	r := wire.FromCollectOptions(opts)
	return last(ctx, c, call{repeat: never, watch: opts.Watch, open: by(c, api.Collect, r)}, (*ftapb.Item).GetCollectSummary, wire.ToCollectSummary)
}

// Snapshot stores the names.
func (c *Client) Snapshot(ctx context.Context) error {
	return c.do(ctx, call{repeat: always, open: by(c, api.Snapshot, new(ftapb.Nothing))})
}

// Check cross-checks the catalog and the shards.
func (c *Client) Check(ctx context.Context, watch fta.Watch) (fta.CheckSummary, error) {
	k := call{repeat: ifUnheard, watch: watch, open: by(c, api.Check, new(ftapb.Nothing))}
	return last(ctx, c, k, (*ftapb.Item).GetCheckSummary, wire.ToCheckSummary)
}

// MendCatalog mends the rows of the catalog that are damaged or missing.
func (c *Client) MendCatalog(ctx context.Context, watch fta.Watch) (fta.MendSummary, error) {
	k := call{repeat: ifUnheard, watch: watch, open: by(c, api.MendCatalog, new(ftapb.Nothing))}
	return last(ctx, c, k, (*ftapb.Item).GetMendSummary, wire.ToMendSummary)
}

// SetTerms changes the terms of a directory. change may set them, but cannot read them.
func (c *Client) SetTerms(ctx context.Context, path string, change func(*fta.Terms)) (fta.Terms, error) {
	return last(ctx, c, call{repeat: never, open: by(c, api.SetTerms, wire.TermsRequest(path, change))}, (*ftapb.Item).GetTerms, wire.ToTerms)
}

// Keys lists the keys.
func (c *Client) Keys(ctx context.Context) (keys []fta.Key, err error) {
	visit := each((*ftapb.Item).GetKey, wire.ToKey, func(key fta.Key) error { keys = append(keys, key); return nil })
	err = c.do(ctx, call{repeat: ifUnheard, open: by(c, api.ListKeys, new(ftapb.Nothing)), visit: visit})
	return keys, err
}
