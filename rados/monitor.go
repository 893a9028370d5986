package rados

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"nlda/internal/base/fault"
)

// command is a request to the monitors.
type command struct {
	Prefix    string   `json:"prefix"`
	Format    string   `json:"format"`
	PG        string   `json:"pgid,omitempty"`
	Pool      string   `json:"pool,omitempty"`
	Object    string   `json:"object,omitempty"`
	Namespace string   `json:"nspace,omitempty"`
	ID        *int32   `json:"id,omitempty"`
	IDs       []string `json:"ids,omitempty"`
	Sure      bool     `json:"yes_i_really_mean_it,omitempty"`
}

func (c *client) send(ctx context.Context, cmd command) (output []byte, err error) {
	cmd.Format = "json"
	request, err := json.Marshal(cmd)
	if err != nil {
		return nil, err
	}
	err = within(ctx, c.timeout, "the monitor command `"+cmd.Prefix+"`", func(ctx context.Context) error {
		output, err = c.conn.Command(ctx, string(request))
		return err
	})
	return output, err
}

func ask[Reply any](ctx context.Context, c *client, cmd command) (*Reply, error) {
	output, err := c.send(ctx, cmd)
	if err != nil {
		return nil, err
	}
	reply := new(Reply)
	if err := json.Unmarshal(output, reply); err != nil {
		return nil, fmt.Errorf("the reply to `%s` is not understood: %w", cmd.Prefix, err)
	}
	return reply, nil
}

// osdMap is the reply to `osd dump`.
type osdMap struct {
	Epoch        uint32     `json:"epoch"`
	FSID         string     `json:"fsid"`
	InChange     string     `json:"last_in_change"`
	CrushVersion int        `json:"crush_version"`
	Pools        []poolInfo `json:"pools"`
	OSDs         []osdInfo  `json:"osds"`
	Temp         []override `json:"pg_temp"`
	Upmap        []override `json:"pg_upmap"`
	UpmapItems   []override `json:"pg_upmap_items"`
}

const replicatedPool = 1

type poolInfo struct {
	ID        int    `json:"pool"`
	Name      string `json:"pool_name"`
	Type      int    `json:"type"`
	Size      int    `json:"size"`
	Flags     string `json:"flags_names"`
	Rule      int    `json:"crush_rule"`
	Autoscale string `json:"pg_autoscale_mode"`
	Groups    int    `json:"pg_num"`
	Placed    int    `json:"pg_placement_num"`
}

type osdInfo struct {
	ID     int32    `json:"osd"`
	UUID   string   `json:"uuid"`
	Up     int      `json:"up"`
	Weight float64  `json:"weight"` // from 0, which is out, to 1
	UpFrom uint32   `json:"up_from"`
	LostAt uint32   `json:"lost_at"`
	State  []string `json:"state"`
}

func (o osdInfo) lost() bool {
	return o.Up == 0 && o.LostAt > o.UpFrom || slices.Contains(o.State, "destroyed")
}

// override is an exception to where CRUSH puts a placement group.
type override struct {
	PG       string          `json:"pgid"`
	OSDs     json.RawMessage `json:"osds"`
	Mappings json.RawMessage `json:"mappings"`
}

func (m *osdMap) pool(name string) (poolInfo, error) {
	if i := slices.IndexFunc(m.Pools, func(p poolInfo) bool { return p.Name == name }); i >= 0 {
		return m.Pools[i], nil
	}
	return poolInfo{}, noPool(name)
}

func (p poolInfo) pgID(group int) string { return fmt.Sprintf("%d.%x", p.ID, group) }

// group is the inverse of pgID. It returns false for a group of another pool.
func (p poolInfo) group(pgID string) (int, bool) {
	digits, ours := strings.CutPrefix(pgID, strconv.Itoa(p.ID)+".")
	n, err := strconv.ParseUint(digits, 16, 32)
	return int(n), ours && err == nil
}

// crushMap is the reply to `osd crush dump`.
type crushMap struct {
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

// mapping is the reply to `pg map` and to `osd map`.
type mapping struct {
	Epoch  uint32  `json:"epoch"`
	Hash   string  `json:"raw_pgid"`
	Up     []int32 `json:"up"`     // where it belongs
	Acting []int32 `json:"acting"` // where it is served
}

// checkHash makes sure that the cluster puts a key where this package expects.
func (c *client) checkHash(ctx context.Context, pool poolInfo) error {
	const sample key = 0x0123abcd
	m, err := ask[mapping](ctx, c, command{Prefix: "osd map", Pool: c.ShardPool, Object: sample.String(), Namespace: c.Namespace})
	if err == nil && m.Hash != pool.pgID(int(c.shardKeys.hasher.hash(sample))) {
		return fault.Errorf(fault.Invalid, "the pool %s does not hash names with rjenkins, so shards cannot be steered in it", c.ShardPool)
	}
	return err
}
