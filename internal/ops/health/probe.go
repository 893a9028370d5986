package health

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
	"nlda/internal/stripes/revision"
	"nlda/stripe"
)

const probeSize, probesAtOnce = 4096, 32

// Probe is the result of Archive.Probe, which tries out the catalog and each disk.
type Probe struct {
	// CatalogErr is why the catalog could not be written.
	CatalogErr error
	// Outdated is why the catalog lacks changes that were acknowledged, and KeyringErr why the keyring is not up to date.
	Outdated, KeyringErr error
	// Unsettled is set while a mend of the catalog (Archive.MendCatalog) is unfinished.
	Unsettled error
	// Unindexed says that the catalog has format 2, but that its index is not ready. Archive.Upgrade makes it.
	Unindexed bool
	// Disks lists the disks, without counts of shards or bytes. DiskErrs has the error, by disk id, of each disk that is up but
	// failed to write, read or delete a test shard.
	Disks    []DiskStatus
	DiskErrs map[string]error
	// Usable counts the disks that passed that test, and Hosts their hosts. FileSystems counts their file systems, if they are
	// local.
	Usable, Hosts, FileSystems int
	// DiskLosses and HostLosses are how many disks, or hosts, a new, full stripe on the usable disks could lose.
	DiskLosses, HostLosses int
	// Writable says that there are enough usable disks for a put.
	Writable bool

	Space    Space
	SpaceErr error
	// PoolProblems are the settings of a Ceph cluster that Init would refuse, each with advice on how to correct it.
	PoolProblems []string
	// Cautions are the settings of a Ceph cluster that will cost protection, and any expansion that has been left half way.
	Cautions []store.Caution
	// Silent is as in Status, but every group has been called.
	Silent []store.SilentGroup
}

// RunProbe writes to the catalog, and writes, reads and deletes a small shard on each disk that takes shards. It reads no stripe
// record, so it is quick on any archive. If it leaves a shard behind, as when it is killed, gc treats that as an unclaimed shard.
func RunProbe(ctx context.Context, a Archive) (Probe, error) {
	if c := a.Cluster(); c != nil {
		if err := c.CheckGroups(ctx); err != nil {
			return Probe{}, report.ExplainStop(ctx, err)
		}
	}
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return Probe{}, report.ExplainStop(ctx, err)
	}
	all, p := disks.All(), Probe{Disks: diskStatuses(disks, nil), Silent: disks.Groups().Silent(), DiskErrs: map[string]error{}}
	if release, err := a.Catalog().TakeLease(ctx, catalog.NewID(), a.LeaseTerm()); release == nil {
		p.CatalogErr = cmp.Or(err, errors.New("a new lease could not be taken"))
	} else {
		release()
	}

	if err := a.CheckCurrent(ctx, revision.All); errors.Is(err, revision.ErrOutdated) {
		p.Outdated = err
	} else if err != nil {
		return p, report.ExplainStop(ctx, err)
	}
	p.KeyringErr, p.Unsettled = a.CheckKeyring(ctx), a.Catalog().CheckSettled(ctx)
	if state, err := a.Catalog().Index().State(ctx); err == nil {
		p.Unindexed = a.Catalog().Indexed() && !state.Ready
	}
	errs := make([]error, len(all))
	parallel.For(len(all), probesAtOnce, func(i int) {
		if takesShards(all[i]) && ctx.Err() == nil {
			errs[i] = probeDisk(context.WithoutCancel(ctx), a, all[i].ID)
		}
	})
	var usable []store.Disk
	hosts, weighted := map[string]bool{}, 0
	for i, d := range all {
		if d.Weight > 0 {
			weighted++
		}
		if errs[i] != nil {
			p.DiskErrs[string(d.ID)] = errs[i]
		} else if takesShards(d) {
			usable, hosts[d.Host] = append(usable, d), true
		}
	}
	p.Usable, p.Hosts, p.FileSystems = len(usable), len(hosts), len(fileSystems(a, usable))
	predictPlacement(a, &p, usable, weighted)

	p.Space, p.SpaceErr = spaceOf(ctx, a, all)
	if c := a.Cluster(); c != nil {
		if p.PoolProblems, err = c.Problems(ctx); err == nil {
			p.Cautions, err = cautionsOf(ctx, c, disks)
		}
	}
	return p, report.ExplainStop(ctx, cmp.Or(ctx.Err(), err))
}

func probeDisk(ctx context.Context, a Archive, disk store.DiskID) error {
	shards, name := a.Stripes().Shards, store.ShardName{Stripe: stripe.NewID()}
	sent, got := make([]byte, probeSize), make([]byte, probeSize)
	rand.Read(sent)
	at, err := shards.Write(ctx, disk, name, sent)
	if err != nil {
		return fmt.Errorf("write: %w", err)
	}
	if _, err = shards.Read(ctx, at, name, 0, got); err != nil {
		err = fmt.Errorf("read: %w", err)
	} else if !bytes.Equal(got, sent) {
		err = errors.New("it gave back other bytes than it was given")
	}
	if deleteErr := shards.Delete(ctx, at, name); deleteErr != nil && err == nil {
		err = fmt.Errorf("delete: %w", deleteErr)
	}
	return err
}

// predictPlacement places a full stripe on the usable disks as a put would, and sets p's DiskLosses, HostLosses and Writable.
// weighted is the number of disks that have a weight, whether they are usable or not.
func predictPlacement(a Archive, p *Probe, usable []store.Disk, weighted int) {
	if len(usable) == 0 {
		return
	}
	shards, parity, missing := a.Geometry().Full().Shards(), a.Config().ParityShards, 0
	apart := a.Stripes().MaxMissing != nil && weighted >= shards
	if apart {
		missing = max(0, shards-len(usable))
	}
	chosen := placement.Choose(mathrand.New(mathrand.NewPCG(0, 0)), usable, nil, shards-missing)
	losses := placement.LossesOf(placement.Resolve(usable, chosen), parity-missing)
	p.DiskLosses, p.HostLosses = losses.Disks, losses.Hosts
	p.Writable = apart && missing <= *a.Stripes().MaxMissing || !apart && 2*losses.Disks >= placement.Best(weighted, shards, parity)
}
