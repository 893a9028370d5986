package handle

import (
	"context"
	"errors"

	"nlda/gpu"
	"nlda/internal/catalog"
	"nlda/internal/catalog/census"
	"nlda/internal/core/report"
	"nlda/internal/host/vmlimit"
	"nlda/internal/stripes/grade"
	"nlda/internal/stripes/metrics"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// Options changes how Open opens an archive.
type Options struct {
	// Codec overrides the config's codec, unless it is empty. Warn, if not nil, is called for each GPU that is taken out of use.
	Codec gpu.Mode
	Warn  func(error)
	// Metrics, if not nil, counts and times all work on the archive.
	Metrics *metrics.Recorder
}

// Stores is an open archive, which all callers in a process share. It is safe for concurrent use.
type Stores struct {
	backends Backends
	catalog  *catalog.Catalog
	stripes  *stripeio.IO
	census   *census.Census
	guard    *revision.Guard
	pool     *stripeio.Pool
	metrics  *metrics.Recorder
}

// Open opens the archive that a config file describes.
func Open(ctx context.Context, configPath string, opts Options) (*Stores, error) {
	b, err := OpenBackends(ctx, configPath, false)
	if err != nil {
		return nil, report.ExplainStop(ctx, err)
	}
	b.Shards, b.Table = opts.Metrics.Shards(b.Shards), opts.Metrics.Table(b.Table)
	s, err := b.Open(ctx)
	if err != nil {
		return nil, report.ExplainStop(ctx, err)
	}
	s.metrics = opts.Metrics
	if err := s.openCodec(opts); err != nil {
		_ = s.Close() // nothing has been written
		return nil, report.ExplainStop(ctx, err)
	}
	return s, nil
}

// Open opens the catalog, and returns Stores that use the CPU's codec and own the backends. If it fails, it closes the backends.
func (b Backends) Open(ctx context.Context) (*Stores, error) {
	cat, err := catalog.Open(ctx, b.Table, b.Ring)
	if err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b.WithCatalog(cat), nil
}

// WithCatalog is Open for a catalog that the caller has opened, as a rebuild does.
func (b Backends) WithCatalog(cat *catalog.Catalog) *Stores {
	stripes := &stripeio.IO{Shards: b.Shards, Catalog: cat, Ring: b.Ring, Codec: stripe.CPU()}
	if ceph := b.Config.Ceph; ceph != nil {
		stripes.Hedge, stripes.MaxMissing = ceph.HedgeAfter.Duration, new(ceph.MaxMissing(b.Config.ParityShards))
	}
	guard := &revision.Guard{Notes: b.Shards, Catalog: cat, Hedge: stripes.Hedge, TrashTime: b.Config.TrashTime.Duration}
	stripes.MayReplace = guard.CheckRecently
	stripes.MayDiscard = func(ctx context.Context) error { return guard.Check(ctx, revision.Few) }
	counts := cat.NewCensus(grade.Viewer(stripes, grade.Policy(b.Config)))
	pool := stripeio.NewPool(vmlimit.Budget(b.Config.StripeMemory(), b.Config.Geometry().Full().BufferSize()))
	return &Stores{backends: b, catalog: cat, stripes: stripes, census: counts, guard: guard, pool: pool}
}

// Close frees the archive's memory and connections. No call may be under way.
func (s *Stores) Close() error {
	s.pool.Close()
	return errors.Join(s.closeCodec(), s.backends.Close())
}
