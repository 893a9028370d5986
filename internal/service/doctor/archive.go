package doctor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"nlda/fta"
	"nlda/gpu"
	"nlda/internal/host/keyfile"
	"nlda/internal/service/monitor"
)

// archive checks the keyring, the catalog, the disks, the space and the placement. Each of those checks needs the one before it.
func (c *checker) archive(ctx context.Context) {
	ring, err := keyfile.Read(ctx, c.cfg)
	if err != nil {
		c.fail(err.Error(), "run this as the keyring's owner, or copy the keyring from another mover or your backup, with mode 600")
		c.check = "catalog"
		c.skip("the stores cannot be opened without the keyring")
		return
	}
	c.ok("%s of archive %s", english.Plural(len(ring.Keys()), "key", ""), ring.Archive())

	c.check = "catalog"
	var p fta.Probe
	archive, err := fta.Open(ctx, c.cfg.File, fta.WithCodec(gpu.Never, nil))
	if err == nil {
		p, err = archive.Probe(ctx)
		err = errors.Join(err, archive.Close())
	} else if errors.Is(err, fta.ErrDenied) {
		c.fail(err.Error(), "use the newest keyring of this archive, and credentials that may reach its stores")
		return
	}
	switch {
	case err != nil && c.cfg.Ceph != nil:
		c.fail(err.Error(), "compare [ceph] with a mover's that works, and see what `ceph status` says on this host")
		return
	case err != nil:
		c.fail(err.Error(), `mend the config if that is the cause, or mount the file system that "catalog" names`)
		return
	case p.Outdated != nil:
		cause, cure, _ := strings.Cut(p.Outdated.Error(), ". If ")
		c.fail(cause, "if "+cure)
	case p.Unsettled != nil:
		c.fail(p.Unsettled.Error(), "until then, some names may be missing, and gc frees nothing")
	case p.KeyringErr != nil:
		c.fail(p.KeyringErr.Error(), "use the newest keyring of this archive")
	case p.CatalogErr != nil:
		c.fail("it cannot be written: "+p.CatalogErr.Error(), "give it room, and this user the right to write to it")
	case p.Unindexed:
		c.warn("its index is not ready, so status, gc and quotas read everything", "run `fta admin upgrade`")
	default:
		c.ok("it opens with this keyring, and can be written")
	}
	c.disks(p)
	c.space(p)
	c.placement(p)
}

func (c *checker) disks(p fta.Probe) {
	c.check = "disks"
	if p.Usable > 0 {
		c.ok("%d of %d took a shard and gave it back", p.Usable, len(p.Disks))
	}
	var down, refusing []string
	for _, d := range p.Disks {
		if d.State == fta.DiskDown {
			down = append(down, d.ID+": "+d.Reason)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(p.DiskErrs)) {
		refusing = append(refusing, id+": "+p.DiskErrs[id].Error())
	}
	if len(down) > 0 {
		c.warn(fmt.Sprintf("%d down: %s", len(down), firstFew(down)), "bring each back or, if it is gone for good, run `fta admin disk lost ID`")
	}
	var silent []string
	for _, g := range p.Silent {
		silent = append(silent, g.Group+" on "+g.Disk)
	}
	if len(silent) > 0 {
		c.warn(fmt.Sprintf("%s silent, on OSDs that are up: %s", english.Plural(len(silent), "placement group is", "placement groups are"), firstFew(silent)),
			"run `fta admin repeer`")
	}
	if len(refusing) > 0 {
		c.fail(fmt.Sprintf("%d up, but of no use: %s", len(refusing), firstFew(refusing)), "mend the permissions or make room, or run `fta admin disk drain ID`")
	}
}

func (c *checker) space(p fta.Probe) {
	c.check = "space"
	detail := fmt.Sprintf("%s free of %s", humanize.IBytes(uint64(p.Space.Free)), humanize.IBytes(uint64(p.Space.Size)))
	switch {
	case p.SpaceErr != nil:
		c.warn(p.SpaceErr.Error(), "give the cephx user `mon 'allow r'`; until then nothing warns of a full pool")
	case p.Space.Size == 0 && c.cfg.Ceph != nil:
		c.warn("the cluster does not say how full the shard pool is", "start a Ceph manager; until then nothing warns of a full pool")
	case p.Space.Size == 0:
		c.skip("no disk takes shards")
	case p.Space.Fullest > monitor.FullRatio:
		c.warn(fmt.Sprintf("%s, and the fullest part is %.0f%% full", detail, 100*p.Space.Fullest), "run `fta admin gc`, or add disks: repair needs room too")
	default:
		c.ok("%s", detail)
	}
}

func (c *checker) placement(p fta.Probe) {
	c.check = "placement"
	for _, problem := range p.PoolProblems {
		c.fail(problem, "change that setting of the cluster")
	}
	for _, caution := range p.Cautions {
		c.warn(caution.Problem, caution.Fix)
	}
	shards, usable := c.cfg.DataShards+c.cfg.ParityShards, english.Plural(p.Usable, "disk", "")
	survives := fmt.Sprintf("a new stripe survives the loss of any %s, or %s", english.Plural(p.DiskLosses, "disk", ""), english.Plural(p.HostLosses, "host", ""))
	switch {
	case !p.Writable:
		c.fail(fmt.Sprintf("with %s in use, a put of a full stripe is refused", usable), "bring disks back, or add some")
	case p.Usable < shards:
		c.warn(fmt.Sprintf("%d shards have only %s, so %s", shards, usable, survives), `add disks, or lower "data_shards"`)
	case p.Hosts > 1 && p.HostLosses == 0:
		c.warn(fmt.Sprintf("one of the %d hosts has more shards of a stripe than its parity, so %s", p.Hosts, survives), `add hosts, or raise "parity_shards"`)
	default:
		c.ok("%s", survives)
	}
	if c.cfg.Ceph == nil && p.FileSystems < p.Usable {
		c.warn(fmt.Sprintf("the %s lie on %s, so they do not fail on their own", usable, english.Plural(p.FileSystems, "file system", "")),
			"for more than a trial, give each disk a device of its own: see `fta admin disk add`")
	}
}
