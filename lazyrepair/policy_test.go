package lazyrepair_test

import (
	"fmt"
	"slices"
	"testing"

	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/lazyrepair"
)

// cluster is the state of some disks.
type cluster struct {
	disks          []store.Disk
	draining, away []store.DiskID
}

func (c *cluster) All() []store.Disk             { return c.disks }
func (c *cluster) Draining(id store.DiskID) bool { return slices.Contains(c.draining, id) }
func (c *cluster) InOutage(id store.DiskID) bool { return slices.Contains(c.away, id) }

func (c *cluster) Holder(shard catalog.Shard) store.Disk {
	return c.disks[slices.IndexFunc(c.disks, func(d store.Disk) bool { return d.ID == shard.Disk })]
}

// newCluster returns disks that are dealt out to hosts in turn, and a stripe of four data and four parity shards on the
// first eight. shards has a letter for each shard:
//
//	.  sound            x  defective             ?  on a disk that is down     L  on a lost disk
//	d  on a draining disk     D  on a draining disk that is down     =  sound, and on the same disk as shard 0
//	p  on a disk that is down in a planned outage     P  the same, and the disk is draining
func newCluster(disks, hosts int, shards string) (*cluster, *catalog.Stripe) {
	c, record := new(cluster), &catalog.Stripe{DataShards: 4}
	for i := range disks {
		c.disks = append(c.disks, store.Disk{ID: store.DiskID(fmt.Sprint(i)), Host: fmt.Sprint("host", i%hosts), Weight: 1, State: store.Up})
	}
	for i, letter := range shards {
		d := &c.disks[i]
		switch letter {
		case '?', 'D', 'p', 'P':
			d.State = store.Down
		case 'L':
			d.State, d.Weight = store.Lost, 0
		case '=':
			d = &c.disks[0]
		}
		if letter == 'p' || letter == 'P' {
			c.away = append(c.away, d.ID)
		}
		if letter == 'd' || letter == 'D' || letter == 'P' {
			d.Weight, c.draining = 0, append(c.draining, d.ID)
		}
		record.Shards = append(record.Shards, catalog.Shard{Disk: d.ID, Defective: letter == 'x'})
	}
	return c, record
}

func TestVerdicts(t *testing.T) {
	type policy = lazyrepair.Policy
	for _, c := range []struct {
		shards          string
		policy          policy
		reason          lazyrepair.Reason
		defects, margin int
		rebuild, move   []int
	}{
		{"........", policy{All: true}, "", 0, 4, nil, nil},
		{"xx......", policy{}, "", 2, 2, nil, nil},
		{"xx.....x", policy{}, lazyrepair.AtThreshold, 3, 1, []int{0, 1, 7}, nil},
		{"xLL.....", policy{}, lazyrepair.AtThreshold, 3, 1, []int{0, 1, 2}, nil},
		{"xxx?....", policy{}, lazyrepair.AtThreshold, 3, 0, []int{0, 1, 2}, nil},
		{"xxxxx...", policy{}, lazyrepair.AtThreshold, 5, -1, []int{0, 1, 2, 3, 4}, nil},
		{"x.......", policy{Threshold: 1}, lazyrepair.AtThreshold, 1, 3, []int{0}, nil},
		{"x?......", policy{Threshold: 1}, lazyrepair.AtThreshold, 1, 2, []int{0, 1}, nil},
		{"xxx.....", policy{Threshold: 9}, "", 3, 1, nil, nil},
		{"xxxx....", policy{Threshold: 9}, lazyrepair.AtThreshold, 4, 0, []int{0, 1, 2, 3}, nil},
		{"??......", policy{All: true}, "", 0, 2, nil, nil},
		{"??x.....", policy{}, lazyrepair.AtRisk, 1, 1, []int{0, 1, 2}, nil},
		{"?x......", policy{All: true}, lazyrepair.AnyDefect, 1, 2, []int{1}, nil},
		{"xd......", policy{}, lazyrepair.Draining, 1, 3, nil, []int{1}},
		{"xD......", policy{}, lazyrepair.Draining, 1, 2, []int{0, 1}, nil},
		{"xxx.....", policy{OnlyDrain: true}, "", 3, 1, nil, nil},
		{"xxxd....", policy{OnlyDrain: true}, lazyrepair.AtThreshold, 3, 1, []int{0, 1, 2}, []int{3}},
		{"ppp.....", policy{}, "", 0, 1, nil, nil},
		{"ppx.....", policy{}, "", 1, 1, nil, nil},
		{"pppp....", policy{}, lazyrepair.AtRisk, 0, 0, []int{0, 1, 2, 3}, nil},
		{"ppp?....", policy{Threshold: 4}, lazyrepair.AtRisk, 0, 0, []int{0, 1, 2, 3}, nil},
		{"ppp.....", policy{Threshold: 2}, lazyrepair.AtRisk, 0, 1, []int{0, 1, 2}, nil},
		{"px......", policy{All: true}, lazyrepair.AnyDefect, 1, 2, []int{1}, nil},
		{"P.......", policy{}, "", 0, 3, nil, nil},
		{"P.......", policy{OnlyDrain: true}, lazyrepair.Draining, 0, 3, []int{0}, nil},
		{"..=.....", policy{}, lazyrepair.Drifted, 0, 4, nil, []int{2}},
	} {
		disks, record := newCluster(12, 12, c.shards)
		v := c.policy.Judge(disks).Of(record)
		if v.Reason != c.reason || v.Defects != c.defects || v.Margin != c.margin || !slices.Equal(v.Rebuild, c.rebuild) || !slices.Equal(v.Move, c.move) {
			t.Errorf("got %+v, want %+v", v, c)
		}
	}
}

func TestAStripeIsAtRiskOnlyIfARepairWouldHelp(t *testing.T) {
	// On two hosts, a sound stripe just survives the loss of one. On a single host it never does.
	for hosts, want := range map[int]lazyrepair.Reason{1: "", 2: lazyrepair.AtRisk, 4: ""} {
		disks, record := newCluster(12, hosts, "x.......")
		if v := (lazyrepair.Policy{}).Judge(disks).Of(record); v.Reason != want {
			t.Errorf("on %d hosts: %+v", hosts, v)
		}
	}
}

func TestAHostInAPlannedOutagePutsNoStripeAtRisk(t *testing.T) {
	// On four hosts, a stripe with one host down and a defect would not survive the next host.
	for shards, want := range map[string]lazyrepair.Reason{"?x..?...": lazyrepair.AtRisk, "px..p...": ""} {
		disks, record := newCluster(12, 4, shards)
		if v := (lazyrepair.Policy{Threshold: 4}).Judge(disks).Of(record); v.Reason != want {
			t.Errorf("%s: %+v", shards, v)
		}
	}
}

func TestDriftWaitsForABetterDisk(t *testing.T) {
	disks, record := newCluster(8, 8, "..=.....")
	disks.disks[2].State = store.Down // the only one without a shard
	if v := (lazyrepair.Policy{}).Judge(disks).Of(record); v.Reason != "" {
		t.Errorf("%+v", v)
	}
}
