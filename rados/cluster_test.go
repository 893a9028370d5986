package rados

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/config"
	"nlda/internal/store"
	"nlda/internal/store/storetest"
)

func TestMain(m *testing.M) { treetest.Main(m) }

var must = treetest.Must

// space is an empty namespace of a cluster.
type space struct {
	*cephtest.Cluster
	t   *testing.T
	cfg *config.Config
}

func newSpace(t *testing.T, cluster *cephtest.Cluster) space {
	cfg := config.DefaultOnCeph()
	cfg.Ceph.Conf, cfg.Ceph.ShardPool, cfg.Ceph.CatalogPool = cluster.Conf, cephtest.ShardPool, cephtest.CatalogPool
	cfg.Ceph.Namespace = strings.ReplaceAll(t.Name(), "/", "-")
	return space{cluster.In(t), t, cfg}
}

func (s space) openShards() store.Shards {
	shards, table, err := Open(s.t.Context(), s.cfg)
	must(s.t, err)
	must(s.t, table.Close())
	return shards
}

func (s space) openTable() store.Table {
	shards, table, err := Open(s.t.Context(), s.cfg)
	must(s.t, err)
	must(s.t, shards.Close())
	return table
}

// mover opens the shard store, as a new process would, for the rest of the test.
func (s space) mover() *shards {
	opened, _ := s.openShards().(*shards)
	s.t.Cleanup(func() { must(s.t, opened.Close()) })
	return opened
}

func (s space) survey(m *shards) *survey {
	current, err := m.survey(s.t.Context())
	must(s.t, err)
	return current
}

type stored struct {
	at   store.Location
	name store.ShardName
}

// fill writes shards, whose contents are their names, to an OSD.
func (s space) fill(m *shards, osd, n int) (all []stored) {
	for i := range n {
		name := store.ShardName{Stripe: [16]byte{byte(osd)}, Copy: uint32(i)}
		at, err := m.Write(s.t.Context(), diskID(int32(osd)), name, []byte(name.String()))
		must(s.t, err)
		all = append(all, stored{at, name})
	}
	return all
}

func (s space) read(m *shards, shard stored) error {
	buf := make([]byte, 100)
	n, err := m.Read(s.t.Context(), shard.at, shard.name, 0, buf)
	if err == nil && string(buf[:n]) != shard.name.String() {
		s.t.Errorf("%s holds %q", shard.name, buf[:n])
	}
	return err
}

// The cases share a cluster, in this order: the last ones leave it changed.
func TestOnCeph(t *testing.T) {
	cluster := cephtest.For(t, Open, 8)
	t.Run("Shards", func(t *testing.T) {
		storetest.Shards(t, func(t *testing.T) storetest.ShardsFixture {
			s := newSpace(t, cluster)
			return storetest.ShardsFixture{Open: s.openShards, TakeDown: func(id store.DiskID) func() {
				var osd int
				_, err := fmt.Sscanf(string(id), "osd.%d", &osd)
				must(t, err)
				s.TakeDown(syscall.SIGSTOP, osd)
				return func() { s.Thaw(osd) }
			}}
		})
	})
	t.Run("Table", func(t *testing.T) {
		storetest.Table(t, func(t *testing.T) func() store.Table { return newSpace(t, cluster).openTable })
	})
	for _, c := range []struct {
		name string
		run  func(space)
	}{
		{"Hash", space.hash}, {"Steering", space.steering}, {"Cancelling", space.cancelling}, {"TimeOut", space.timeOut},
		{"SilentCatalog", space.silentCatalog}, {"ScanBounds", space.scanBounds}, {"OneAsks", space.oneAsks}, {"TakeOver", space.takeOver},
		{"StuckAsker", space.stuckAsker}, {"WrongPool", space.wrongPool}, {"Drift", space.drift}, {"Split", space.split},
		{"Cautions", space.cautions}, {"Racks", space.racks}, {"DeadDisk", space.deadDisk},
	} {
		t.Run(c.name, func(t *testing.T) { c.run(newSpace(t, cluster)) })
	}
}

func (s space) hash() {
	m := s.mover()
	for length := 1; length < 40; length++ {
		name := "the-quick-brown-fox-jumps-over-the-lazy-dog"[:length]
		reply, err := ask[mapping](s.t.Context(), m.client, command{Prefix: "osd map", Pool: cephtest.ShardPool, Object: name})
		must(s.t, err)
		if want := fmt.Sprintf(".%x", hashName([]byte(name))); !strings.HasSuffix(reply.Hash, want) {
			s.t.Errorf("Ceph hashes %q to %s, not %s", name, reply.Hash, want)
		}
	}
}

func (s space) steering() {
	first := s.mover()
	s.fill(first, 3, 300)
	used := map[string]bool{}
	for _, place := range s.Places(s.cfg.Ceph.Namespace) {
		used[place.PG] = true
		if place.OSD != 3 {
			s.t.Fatalf("Ceph says: %+v", place)
		}
	}
	groups := 0
	for _, g := range s.survey(first).Groups {
		if g.Home == 3 {
			groups++
		}
	}
	if len(used) != groups || groups < 2 {
		s.t.Errorf("the shards went to %d of the OSD's %d groups", len(used), groups)
	}
	second := s.mover()
	if disks := s.survey(second).Disks(); len(disks) != s.OSDs || disks[7].Host != "host1" || s.asked(second) != 0 {
		s.t.Errorf("a second mover asked about %d groups, and sees %+v", s.asked(second), disks)
	}
}

func (s space) asked(m *shards) int {
	m.trackerLock <- struct{}{}
	defer func() { <-m.trackerLock }()
	return m.tracker.asked
}

// cancelling reuses the buffers of operations that a frozen OSD carries out after they were cancelled.
func (s space) cancelling() {
	m := s.mover()
	shard, late := s.fill(m, 2, 1)[0], store.ShardName{Index: 1}
	s.Signal(syscall.SIGSTOP, 2)
	ctx, cancel := context.WithTimeout(s.t.Context(), 300*time.Millisecond)
	defer cancel()
	in, out := make([]byte, len(shard.name.String())), bytes.Repeat([]byte("old"), 3<<20) // more than a socket holds
	readErr := make(chan error)
	go func() {
		_, err := m.Read(ctx, shard.at, shard.name, 0, in)
		readErr <- err
	}()
	at, writeErr := m.Write(ctx, shard.at.Disk, late, out)
	if err := <-readErr; !errors.Is(err, context.DeadlineExceeded) || !errors.Is(writeErr, context.DeadlineExceeded) {
		s.t.Errorf("the read gave %v, and the write %v", err, writeErr)
	}
	clear(out)
	s.Thaw(2)
	must(s.t, s.read(m, shard)) // the OSD answers this read after the cancelled one
	if !bytes.Equal(in, make([]byte, len(in))) {
		s.t.Errorf("a cancelled read left %q", in)
	}
	n, err := m.Read(s.t.Context(), at, late, 0, out)
	if !errors.Is(err, store.ErrNotFound) && (err != nil || bytes.Count(out[:n], []byte("old")) != 3<<20) {
		s.t.Errorf("a cancelled write stored other bytes: %v", err)
	}
}

func (s space) timeOut() {
	all := s.fill(s.mover(), 4, 1)
	impatient := *s.cfg.Ceph
	impatient.ShardTimeout.Duration, s.cfg = time.Second, &config.Config{Timeout: s.cfg.Timeout, Ceph: &impatient}
	m := s.mover()
	s.survey(m)
	s.Signal(syscall.SIGSTOP, 4)
	if err := s.read(m, all[0]); !errors.Is(err, store.ErrDiskDown) || s.survey(m).Holder(all[0].at).State != store.Down {
		s.t.Errorf("a read from a frozen OSD: %v, leaving %+v", err, s.survey(m).Holder(all[0].at))
	}
	s.Thaw(4)
	s.Until("the OSD is used again", func() bool { return s.read(m, all[0]) == nil })
}

// silentCatalog checks that a write that was given up is not reported as one whose condition failed.
func (s space) silentCatalog() {
	opened := s.openTable()
	defer opened.Close()
	opened.(table).timeout = 2 * time.Second // only now, since connecting may take longer than that
	s.Signal(syscall.SIGSTOP, s.OSDs, s.OSDs+1, s.OSDs+2)
	defer s.Thaw(s.OSDs, s.OSDs+1, s.OSDs+2)
	_, err := opened.Apply(s.t.Context(), store.Batch{Partition: "p", Set: []store.Row{{Key: []byte("k"), Value: []byte("v")}}})
	if !errors.Is(err, fault.Unavailable) {
		s.t.Errorf("Apply: %v", err)
	}
}

func (s space) wrongPool() {
	s.survey(s.mover())
	s.Ceph("osd pool create other 4 4 replicated fta-shards")
	wrong := *s.cfg.Ceph
	wrong.ShardPool, s.cfg = "other", &config.Config{Timeout: s.cfg.Timeout, Ceph: &wrong}
	if _, err := s.mover().Survey(s.t.Context()); !errors.Is(err, fault.Invalid) || !strings.Contains(err.Error(), "is not the pool") {
		s.t.Errorf("Survey: %v", err)
	}
}

// agree waits until a mover has every shard up, and where Ceph has it.
func (s space) agree(m *shards, all []stored) {
	s.Until("the mover agrees with Ceph", func() bool {
		s.Settle()
		places := map[string]int{}
		for _, place := range s.Places(s.cfg.Ceph.Namespace) {
			places[place.Name] = place.OSD
		}
		for _, shard := range all {
			if d := s.survey(m).Holder(shard.at); d.State != store.Up || d.ID != diskID(int32(places[shard.name.String()])) {
				return false
			}
		}
		return true
	})
	for _, shard := range all {
		must(s.t, s.read(m, shard))
	}
}

func (s space) drift() {
	m := s.mover()
	all, groups := s.fill(m, 5, 30), len(s.survey(m).Groups)
	// If the cluster map changed during the survey, as it does for a while after a pool is made, the monitor's answers are newer
	// than the mover's map. Until the mover has caught up, it rightly asks about all those groups again when an OSD goes out.
	s.Until("the mover's map is as new as its answers", func() bool {
		now := s.survey(m)
		return !slices.ContainsFunc(now.Groups, func(g group) bool { return g.Asked > now.Epoch || !g.Answered })
	})
	s.Ceph("osd out 5")
	s.Until("the OSD takes no shards", func() bool { return s.survey(m).byOSD[5].Weight == 0 })
	if asked := s.asked(m); asked >= 2*groups {
		s.t.Errorf("%d calls were made about %d groups", asked, groups)
	}
	s.agree(m, all)
	if d := s.survey(m).Holder(all[0].at); d.ID == "osd.5" {
		s.t.Errorf("a shard is still on %+v", d)
	}
	s.Move("osd in 5")
	s.agree(m, all)
	s.Move("osd pg-upmap-items " + s.Places(s.cfg.Ceph.Namespace)[0].PG + " 5 0")
	s.agree(m, all)
}

func (s space) split() {
	m := s.mover()
	all := s.fill(m, 1, 60)
	// Without a manager to take it in steps, only the command that it would send has any effect.
	s.Monitor(`{"prefix": "osd pool set", "pool": "fta-shards", "var": "pg_num_actual", "val": "150"}`)
	s.Until("the mover sees the split", func() bool { return len(s.survey(m).Groups) == 150 })
	s.agree(m, all)
	listed := 0
	for _, err := range m.List(s.t.Context(), "osd.1") {
		must(s.t, err)
		listed++
	}
	if listed != len(all) {
		s.t.Errorf("%d of %d shards are listed", listed, len(all))
	}
}

func (s space) cautions() {
	m := s.mover()
	for _, c := range []struct{ change, want string }{
		{"osd unset-group noout default", "missing from 8 of"},
		{"osd set-group noout host0 osd.6", "missing from 1 of the shard pool's OSDs, such as osd.7"},
		{"config set mon mon_osd_down_out_interval 0", "catalog pool does not heal"},
		{"config rm mon mon_osd_down_out_interval\nosd set-group noout default", ""},
		{"osd pool set fta-shards pgp_num 100", "from 128 to 100"},
		{"osd pool set fta-shards pgp_num 128", ""},
	} {
		s.Ceph(c.change)
		got, err := m.Cautions(s.t.Context())
		if err != nil || len(got) != min(len(c.want), 1) || !strings.Contains(fmt.Sprint(got), c.want) {
			s.t.Errorf("after %q the cautions are %v, %v", c.change, got, err)
		}
	}
}

func (s space) racks() {
	s.cfg.Ceph.FailureDomain = "rack"
	if err := Check(s.t.Context(), s.cfg); !errors.Is(err, fault.Invalid) || !strings.Contains(err.Error(), `"rack"`) {
		s.t.Errorf("with no racks: %v", err)
	}
	s.Move("osd crush add-bucket left rack root=default", "osd crush move host1 rack=left", "osd crush set-device-class hdd 0 1 2 3 4 5 6",
		"osd crush rule create-replicated spinning default osd hdd", "osd pool set fta-shards crush_rule spinning")
	m := s.mover()
	s.Until("only OSDs of the class are left", func() bool { s.Settle(); return len(s.survey(m).Disks()) == 7 })
	if disks := s.survey(m).Disks(); disks[6].Domain != "left" || disks[6].Host != "host1" || disks[0].Domain != "" {
		s.t.Errorf("the disks are %+v", disks)
	}
}

// deadDisk goes through the replacement of a disk, in which Ceph for a while names a healthy OSD for data that is gone.
func (s space) deadDisk() {
	m := s.mover()
	s.Until("the OSD takes shards", func() bool { return s.survey(m).byOSD[2].Weight > 0 })
	all := s.fill(m, 2, 30)
	shard, places := all[0], s.Places(s.cfg.Ceph.Namespace)
	expect := func(when string, state store.DiskState, want ...error) {
		for _, mover := range []*shards{m, s.mover()} {
			s.Until(when, func() bool { return s.survey(mover).Holder(shard.at).State == state })
			if err := s.read(mover, shard); !slices.ContainsFunc(want, func(w error) bool { return errors.Is(err, w) }) {
				s.t.Fatalf("%s: Read: %v", when, err)
			}
		}
	}
	s.TakeDown(syscall.SIGKILL, 2)
	expect("a dead OSD is down", store.Down, store.ErrDiskDown)

	s.Ceph("osd out 2")
	k, _ := splitSlot(shard.at)
	s.Until("the group has another OSD", func() bool { now := s.survey(m); return now.Groups[now.groupOf(k)].Target != 2 })
	expect("a group that has left a dead OSD is down", store.Down, store.ErrDiskDown)
	s.fill(m, 0, 100) // none of which may go to a group that blocks

	s.Ceph("osd lost 2 --yes-i-really-mean-it")
	// In a pool whose groups have moved about, Ceph now brings some back empty by itself. The others go on blocking.
	expect("an OSD that is declared lost is lost", store.Lost, store.ErrDiskDown, store.ErrNotFound)
	s.Monitor(`{"prefix": "osd destroy-actual", "id": 2, "yes_i_really_mean_it": true}`)
	expect("an OSD that is destroyed is lost", store.Lost, store.ErrDiskDown, store.ErrNotFound)
	blocked := slices.IndexFunc(all, func(shard stored) bool { return errors.Is(s.read(m, shard), store.ErrDiskDown) })
	if blocked < 0 {
		s.t.Fatal("none of the lost OSD's groups is down")
	}
	shard = all[blocked]
	s.Ceph("osd force-create-pg " + places[slices.IndexFunc(places, func(p cephtest.Place) bool { return p.Name == shard.name.String() })].PG + " --yes-i-really-mean-it")
	s.Until("the group answers", func() bool { return errors.Is(s.read(m, shard), store.ErrNotFound) })
	expect("a group that was made anew has lost its shards", store.Lost, store.ErrNotFound)
}
