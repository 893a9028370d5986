package rados

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"nlda/internal/store"
)

func FuzzGroupMap(f *testing.F) {
	seed, err := cbor.Marshal(&groupMap{Pool: "p", OSDs: map[int32]osdState{0: {UUID: "u", Weight: 1}}, Groups: []group{{Answered: true}, {Home: 9}, {}}})
	must(f, err)
	f.Add(seed, uint64(7))
	f.Fuzz(func(t *testing.T, data []byte, slot uint64) {
		c, err := decodeGroupMap(data)
		if err != nil {
			return
		}
		m := &osdMap{OSDs: []osdInfo{{UUID: "u", Up: 1, Weight: 1}}}
		next, _ := c.advance(m, poolInfo{Groups: 4})
		if d := newSurvey(topology{osdMap: m, groupMap: next}, "", nil).Holder(store.Location{Disk: "osd.0", Slot: slot}); d.ID != "osd.0" {
			t.Errorf("a shard is on %+v, which the cluster does not have", d)
		}
	})
}

func FuzzMarker(f *testing.F) {
	f.Add([]byte("nlda-pg 1 7\n"))
	f.Add([]byte("nlda-pg 1 -7"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if n, ok := parseMarker(text); ok != (fmt.Sprintf(markerText, n) == string(text)) {
			t.Errorf("parseMarker(%q) = %d, %v", text, n, ok)
		}
	})
}

func FuzzKeys(f *testing.F) {
	f.Add([]byte("a"), []byte("a\x00"))
	f.Add([]byte("6100."), []byte("6A."))
	f.Fuzz(func(t *testing.T, a, b []byte) {
		if back, err := decodeKey(encodeKey(a)); err != nil || !bytes.Equal(back, a) || bytes.Compare(a, b) != bytes.Compare(encodeKey(a), encodeKey(b)) {
			t.Errorf("%q comes back as %q, %v, or sorts otherwise against %q", a, back, err, b)
		}
		if key, err := decodeKey(b); err == nil && !bytes.Equal(encodeKey(key), b) {
			t.Errorf("%q is taken for %q", b, key)
		}
	})
}

func TestRepliesMayHaveNumbersThatAreNotFinite(t *testing.T) {
	for _, number := range []string{"inf", "-inf", "nan", "-nan", "Infinity", "1.5"} {
		m, err := parseReply[osdMap](fmt.Appendf(nil, `{"epoch":7,"pools":[{"pool_name":"inf \" nan\\","read_balance":{"score_acting":%s,
			"info":[%[1]s, %[1]s]},"pg_num":16}]}`, number))
		if err != nil || m.Epoch != 7 || m.Pools[0].Name != `inf " nan\` || m.Pools[0].Groups != 16 {
			t.Errorf("with %s the reply reads as %+v, %v", number, m, err)
		}
	}
	for _, text := range []string{"", `{"epoch":seven}`, `{"epoch":7`, `{"epoch":info}`} {
		if m, err := parseReply[osdMap]([]byte(text)); err == nil {
			t.Errorf("%q reads as %+v", text, m)
		}
	}
}
