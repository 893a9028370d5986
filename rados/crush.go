package rados

import (
	"encoding/json"
	"slices"
	"strings"

	"nlda/internal/base/fault"
)

// crushMap is the reply to `osd crush dump`.
type crushMap struct {
	Devices []struct {
		ID    int32  `json:"id"`
		Class string `json:"class"`
	} `json:"devices"`
	// WeightSets has the weights that a pool uses in place of the usual ones, by its id. The id -1 stands for all other pools.
	WeightSets map[string]json.RawMessage `json:"choose_args"`

	Buckets []struct {
		ID    int32  `json:"id"`
		Name  string `json:"name"`
		Type  string `json:"type_name"`
		Items []struct {
			ID     int32   `json:"id"`
			Weight float64 `json:"weight"`
		} `json:"items"`
	} `json:"buckets"`
	Rules []struct {
		ID    int `json:"rule_id"`
		Steps []struct {
			Op   string `json:"op"`
			Item int32  `json:"item"`
		} `json:"steps"`
	} `json:"rules"`
}

// position is an OSD's place in the CRUSH map.
type position struct {
	host, domain string
	weight       float64
	inRule       bool
}

// positions finds every OSD's host and, unless domainType is "host", its bucket of that type.
func (m *crushMap) positions(rule int, domainType string) (map[int32]position, error) {
	buckets := map[int32]int{}
	below := map[int32]bool{}
	for i, b := range m.Buckets {
		buckets[b.ID] = i
		for _, item := range b.Items {
			below[item.ID] = true
		}
	}
	found, hasDomain := map[int32]position{}, domainType == "host"
	var walk func(id int32, at position)
	walk = func(id int32, at position) {
		i, isBucket := buckets[id]
		if !isBucket {
			if _, seen := found[id]; !seen {
				found[id], hasDomain = at, hasDomain || at.inRule && at.domain != ""
			}
			return
		}
		b := m.Buckets[i]
		// A rule for one device class takes a shadow of the tree, in which host1 is host1~hdd.
		switch name, _, _ := strings.Cut(b.Name, "~"); b.Type {
		case "host":
			at.host = name
		case domainType:
			at.domain = name
		}
		for _, item := range b.Items {
			at.weight = item.Weight / (1 << 16)
			walk(item.ID, at)
		}
	}
	for _, r := range m.Rules {
		for _, step := range r.Steps {
			if r.ID == rule && step.Op == "take" {
				walk(step.Item, position{weight: 1, inRule: true})
			}
		}
	}
	for _, b := range m.Buckets { // an OSD that has left the rule's tree may still hold shards
		if !below[b.ID] {
			walk(b.ID, position{})
		}
	}
	if !hasDomain {
		return nil, fault.Errorf(fault.Invalid, "the failure domain is %q, but no OSD of the shard pool is in a CRUSH bucket of that type", domainType)
	}
	return found, nil
}

// keptIn returns the OSDs that a noout flag keeps Ceph from marking out by itself.
func (m *crushMap) keptIn(osds *osdMap) map[int32]bool {
	const flag = "noout"
	items, kept := map[int32][]int32{}, map[int32]bool{}
	for _, b := range m.Buckets {
		for _, item := range b.Items {
			items[b.ID] = append(items[b.ID], item.ID)
		}
	}
	var keep func(id int32)
	keep = func(id int32) {
		kept[id] = true
		for _, item := range items[id] {
			keep(item)
		}
	}
	for _, b := range m.Buckets {
		if slices.Contains(osds.BucketFlags[b.Name], flag) {
			keep(b.ID)
		}
	}
	for _, d := range m.Devices {
		if slices.Contains(osds.ClassFlags[d.Class], flag) {
			keep(d.ID)
		}
	}
	for _, o := range osds.OSDs {
		if slices.Contains(osds.Flags, flag) || slices.Contains(o.State, flag) {
			keep(o.ID)
		}
	}
	return kept
}
