package rados

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"nlda/internal/base/parallel"
	"nlda/internal/store"
)

// plainHash is the hash of a key, spelt out.
func plainHash(namespace string, k key) uint32 {
	if namespace != "" {
		namespace += "\x1f"
	}
	return hashName(fmt.Appendf(nil, "%s%08x", namespace, uint32(k)))
}

func stripeID(n int) (id [16]byte) {
	binary.BigEndian.PutUint64(id[:], uint64(n))
	return id
}

func TestKeysHashAsTheirText(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	for length := range 30 {
		namespace := "the-quick-brown-fox-jumps-over"[:length]
		hasher := newKeyHasher(namespace)
		first := key(rng.Uint32()) &^ (keyBatch - 1)
		for i, n := range hasher.groupsFrom(first, 1_000_000) {
			k := first + key(i)
			if int(n) != groupOf(plainHash(namespace, k), 1_000_000) || hasher.hash(k) != plainHash(namespace, k) || k.String() != fmt.Sprintf("%08x", uint32(k)) {
				t.Fatalf("in the namespace %q, key %#x is %s and hashes to %#x", namespace, uint32(k), k, hasher.hash(k))
			}
		}
	}
}

// The markers are stored under these keys, so they can never change.
func TestFirstKeys(t *testing.T) {
	keys := newFirstKeys(".pgs")
	for _, groups := range []int{1, 150, 64} {
		for _, n := range rand.New(rand.NewPCG(3, 3)).Perm(groups) {
			want := key(0)
			for groupOf(plainHash(".pgs", want), groups) != n {
				want++
			}
			if got := keys.of(n, groups); got != want {
				t.Fatalf("group %d of %d has the first key %s, not %s", n, groups, got, want)
			}
		}
	}
}

func TestALocationDependsOnlyOnTheNameAndTheMap(t *testing.T) {
	const osds, stripes, shards = 2 * mostShards, 2 * keptScans, 12
	cluster := makeUp(osds, 5000)
	for n := osds; n < len(cluster.Groups); n++ {
		cluster.Groups[n].Moving, cluster.Groups[n].Generation = n%3 == 0, uint32(n%5)
	}
	busy, order := cluster.survey(), rand.New(rand.NewPCG(4, 4)).Perm(stripes*shards)
	must(t, parallel.Try(len(order), 8, func(i int) error {
		n := order[i]
		disk, name := diskID(int32(n%osds)), store.ShardName{Stripe: stripeID(n / shards), Index: uint8(n % shards), Copy: uint32(n % 7 / 6)}
		at, err := busy.steer(disk, name)
		if err != nil {
			return err
		}
		if name.Copy == 0 {
			name.Index = 0
		}
		for k := startOf(name); ; k++ {
			if g := cluster.Groups[busy.groupOf(k)]; g.Home == int32(n%osds) && !g.Moving {
				if want := (store.Location{Disk: disk, Slot: slotOf(k, g.Generation)}); at != want {
					return fmt.Errorf("shard %d goes to %+v, not %+v", n, at, want)
				}
				return nil
			}
		}
	}))
	if kept := len(busy.steering().scans); kept != keptScans {
		t.Errorf("%d scans are kept", kept)
	}
}

func TestAnOSDsGroupsAreEquallyLikely(t *testing.T) {
	const draws = 4000
	for name, c := range map[string]struct {
		osds, groups int
		shard        func(i int) store.ShardName
	}{
		"among stripes":                  {2 * mostShards, 4096, func(i int) store.ShardName { return store.ShardName{Stripe: stripeID(i)} }},
		"within a stripe, on a few OSDs": {8, 64, func(i int) store.ShardName { return store.ShardName{Stripe: stripeID(i / 250), Index: uint8(i % 250)} }},
	} {
		s, got := makeUp(c.osds, c.groups).survey(), map[int]float64{}
		for i := range draws {
			at, err := s.steer("osd.3", c.shard(i))
			must(t, err)
			k, _ := splitSlot(at)
			got[s.groupOf(k)]++
		}
		groups := s.hashesByOSD()[3]
		for _, n := range groups {
			if want := draws / float64(len(groups)); len(groups) < 2 || math.Abs(got[int(n)]-want) > 4.5*math.Sqrt(want) {
				t.Errorf("%s: group %d got %.0f shards, want about %.0f", name, n, got[int(n)], want)
			}
		}
	}
}

func TestADiskWithoutAGroupThatTakesWritesIsDown(t *testing.T) {
	cluster := makeUp(4, 4)
	cluster.Groups[2].Moving = true
	if at, err := cluster.survey().steer("osd.2", store.ShardName{}); !errors.Is(err, store.ErrDiskDown) {
		t.Errorf("it gave %+v, %v", at, err)
	}
}

// BenchmarkSteer steers the 144 shards of one stripe, among 7,200 OSDs. With some lengths of the namespace, a key takes twice the
// work to hash.
func BenchmarkSteer(b *testing.B) {
	for _, length := range []int{0, 7} {
		b.Run(fmt.Sprint("namespace=", length), func(b *testing.B) {
			cluster := makeUp(7200, 1<<18)
			cluster.namespace = strings.Repeat("n", length)
			s, rng := cluster.survey(), rand.New(rand.NewPCG(5, 5))
			s.steering()
			for stripe := 0; b.Loop(); stripe++ {
				for index := range 144 {
					disk := s.Disks()[50*index+rng.IntN(50)].ID
					if _, err := s.steer(disk, store.ShardName{Stripe: stripeID(stripe), Index: uint8(index)}); err != nil {
						b.Fatal(err)
					}
				}
			}
		})
	}
}
