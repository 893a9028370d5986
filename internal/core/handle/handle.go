// Package handle opens an archive's stores, and gives each caller a handle on them.
//
// An operation does not take a Handle as such. It declares an interface with the methods that it needs, which Handle satisfies.
package handle

import (
	"cmp"
	"context"
	"time"

	"nlda/internal/base/pace"
	"nlda/internal/catalog"
	"nlda/internal/catalog/census"
	"nlda/internal/core/access"
	"nlda/internal/core/pack"
	"nlda/internal/core/recall"
	"nlda/internal/core/tree"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
	"nlda/internal/store"
	"nlda/internal/stripes/metrics"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// Handle is an open archive as one caller has it. It never changes, and is safe for concurrent use.
type Handle struct {
	stores *Stores
	share  Share
	// catalog is the catalog of the stores, with this handle's write checks added. mayWrite is the check that was added last.
	catalog  *catalog.Catalog
	mayWrite func() error
	attempt  attempt
}

// Share says which user a handle's calls are made for, and what share of the host's memory and bandwidth they may use.
type Share struct {
	User access.User
	// Files reaches local files with the user's ids.
	Files *posix.Agent
	Pool  *stripeio.Pool
	// Pacer, if not nil, limits the bytes of files that are moved in a second.
	Pacer *pace.Pacer
}

// For returns a handle for one of a daemon's callers.
func (s *Stores) For(share Share) *Handle {
	return &Handle{stores: s, share: share, catalog: s.catalog, mayWrite: func() error { return nil }}
}

// ForSelf returns a handle for this process, which may do anything since it has the keyring.
func (s *Stores) ForSelf() *Handle {
	return s.For(Share{User: access.Unrestricted(access.Self()), Files: posix.Self, Pool: s.pool})
}

// User returns who the calls are made for.
func (h *Handle) User() access.User { return h.share.User }

// Files returns the agent that accesses local files with the user's ids.
func (h *Handle) Files() *posix.Agent { return h.share.Files }

// Tree returns the archive's paths as the user may see them.
func (h *Handle) Tree() tree.View { return tree.NewView(h.catalog, h.share.User) }

// Reader returns a reader of file data that keeps within the caller's memory and rate.
func (h *Handle) Reader() recall.Reader {
	s := h.stores
	return recall.Reader{
		Catalog: h.catalog, Tree: h.Tree(), Stripes: s.stripes, Guard: s.guard,
		Pool: h.share.Pool, Pacer: h.share.Pacer, Metrics: s.metrics,
	}
}

// Packer returns a writer of new stripes that keeps within the caller's memory.
func (h *Handle) Packer() pack.Writer {
	return pack.Writer{Geometry: h.Geometry(), Memory: h.share.Pool.NewFlow(), Stripes: h.stores.stripes}
}

// ArchiveID returns the archive's id.
func (h *Handle) ArchiveID() string { return h.stores.backends.Ring.Archive().String() }

// Geometry returns the shape of new stripes.
func (h *Handle) Geometry() stripe.Geometry { return h.Config().Geometry() }

// Config returns the archive's config, which must not be changed.
func (h *Handle) Config() *config.Config { return h.stores.backends.Config }

// Catalog returns the catalog. It checks no permissions.
func (h *Handle) Catalog() *catalog.Catalog { return h.catalog }

// Census returns the counts of all stripes, which are kept in format 2.
func (h *Handle) Census() *census.Census { return h.stores.census }

// Stripes returns the layer that reads and writes the shards of stripes.
func (h *Handle) Stripes() *stripeio.IO { return h.stores.stripes }

// Cluster returns what the shard store can do on Ceph alone. It is nil for local disks.
func (h *Handle) Cluster() store.Cluster {
	cluster, _ := metrics.BareShards(h.stores.backends.Shards).(store.Cluster)
	return cluster
}

// Pool returns the caller's stripe memory.
func (h *Handle) Pool() *stripeio.Pool { return h.share.Pool }

// Pacer returns the limit on the caller's rate. It may be nil, which sets none.
func (h *Handle) Pacer() *pace.Pacer { return h.share.Pacer }

// Metrics returns the daemon's counters. Outside a daemon it is nil, which counts nothing.
func (h *Handle) Metrics() *metrics.Recorder { return h.stores.metrics }

// LeaseTerm returns how long a process may go without renewing its lease before others treat it as dead.
func (h *Handle) LeaseTerm() time.Duration { return h.stores.backends.LeaseTerm }

// SmallArchive returns the number of stripes up to which a check, a reseal or a rebuild is not worth sharing.
func (h *Handle) SmallArchive() int { return cmp.Or(h.stores.backends.SmallArchive, 1000) }

// CheckKeyring makes sure that the keyring has every key that the catalog lists.
func (h *Handle) CheckKeyring(ctx context.Context) error {
	listed, err := h.catalog.ListedKeys(ctx)
	if err != nil {
		return err
	}
	return catalog.CheckKeyring(h.stores.backends.Ring, listed)
}

// FirstVersion returns the version with which a put begins now, by this host's clock.
func (h *Handle) FirstVersion() catalog.Version { return catalog.FirstVersion() }
