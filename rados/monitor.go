package rados

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"nlda/internal/base/fault"
)

// command is a request to the monitors.
type command struct {
	Prefix    string `json:"prefix"`
	Format    string `json:"format"`
	PG        string `json:"pgid,omitempty"`
	Pool      string `json:"pool,omitempty"`
	Object    string `json:"object,omitempty"`
	Namespace string `json:"nspace,omitempty"`
	// ID is one number for some commands, and a list for others. Who is one name or a list in the same way.
	ID   json.RawMessage `json:"id,omitempty"`
	Who  json.RawMessage `json:"who,omitempty"`
	IDs  []string        `json:"ids,omitempty"`
	Sure bool            `json:"yes_i_really_mean_it,omitempty"`

	App     string `json:"app,omitempty"`
	Key     string `json:"key,omitempty"`
	Name    string `json:"name,omitempty"`
	Value   string `json:"value,omitempty"`
	Var     string `json:"var,omitempty"`
	Val     string `json:"val,omitempty"`
	Mode    string `json:"mode,omitempty"`
	Flags   string `json:"flags,omitempty"`
	Version string `json:"version,omitempty"`
}

func (c *client) send(ctx context.Context, cmd command) (output []byte, err error) {
	cmd.Format = "json"
	request, err := json.Marshal(cmd)
	if err != nil {
		return nil, err
	}
	c.link.unanswered.CompareAndSwap(nil, new(time.Now()))
	err = c.within(ctx, c.timeout, "the monitor command `"+cmd.Prefix+"`", func(ctx context.Context) error {
		output, err = c.conn.Command(ctx, string(request))
		return err
	})
	if ctx.Err() == nil && !errors.Is(err, errNoAnswer) {
		c.link.unanswered.Store(nil)
	}
	return output, err
}

func ask[Reply any](ctx context.Context, c *client, cmd command) (*Reply, error) {
	output, err := c.send(ctx, cmd)
	if err != nil {
		return nil, err
	}
	reply, err := parseReply[Reply](output)
	if err != nil {
		return nil, fmt.Errorf("the reply to `%s` is not understood: %w", cmd.Prefix, err)
	}
	return reply, nil
}

// stringOrNotFinite matches a JSON string, or a number that is not finite as C prints it.
var stringOrNotFinite = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|[-+]?(?i:infinity|inf|nan)`)

// parseReply reads JSON in which a number may be a bare inf or nan, and takes such a number as absent. Ceph 18.2.0 to 18.2.4 print
// one for a pool's read balance score on large clusters.
func parseReply[Reply any](text []byte) (*Reply, error) {
	reply := new(Reply)
	err := json.Unmarshal(text, reply)
	if _, malformed := errors.AsType[*json.SyntaxError](err); malformed {
		err = json.Unmarshal(stringOrNotFinite.ReplaceAllFunc(text, func(found []byte) []byte {
			if found[0] == '"' {
				return found
			}
			return []byte("null")
		}), reply)
	}
	return reply, err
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

	OldestClient string `json:"require_min_compat_client"`
	// The flags, such as noout, of the whole cluster, of CRUSH buckets and of device classes.
	Flags       []string            `json:"flags_set"`
	BucketFlags map[string][]string `json:"crush_node_flags"`
	ClassFlags  map[string][]string `json:"device_class_flags"`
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
	// A manager takes Groups and Placed to these, in steps.
	GroupsTarget int `json:"pg_num_target"`
	PlacedTarget int `json:"pg_placement_num_target"`
	// Metadata has keys and values for each application.
	Metadata map[string]map[string]string `json:"application_metadata"`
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
