package posix

import (
	"encoding/binary"
	"testing"
)

func TestNobodyGainsByTheLossOfAnACL(t *testing.T) {
	posixACL := func(entries ...[2]byte) map[string][]byte {
		acl := binary.LittleEndian.AppendUint32(nil, 2)
		for _, e := range entries {
			acl = append(acl, e[0], 0, e[1], 0, 1, 0, 0, 0)
		}
		return map[string][]byte{accessACL: acl}
	}
	// nfs4 returns an ACL that allows the owner something, and then has one more entry.
	nfs4 := func(kind byte, who string) map[string][]byte {
		acl := append([]byte{0, 0, 0, 2, 19: 6}, "OWNER@\x00\x00"...)
		return map[string][]byte{nfs4ACL: append(append(acl, []byte{3: kind, 11: 1, 15: byte(len(who))}...), who...)}
	}
	const user, owningGroup, group, allow, deny = 2, 4, 8, 0, 1
	for name, c := range map[string]struct {
		xattrs map[string][]byte
		want   uint32
	}{
		"a user who may write":  {posixACL([2]byte{user, 6}, [2]byte{owningGroup, 4}), 0o644},
		"a user who is denied":  {posixACL([2]byte{user, 0}, [2]byte{owningGroup, 6}), 0o600},
		"a group that is":       {posixACL([2]byte{owningGroup, 6}, [2]byte{group, 0}), 0o660},
		"NFSv4, allowing":       {nfs4(allow, "4001"), 0o664},
		"NFSv4, denying a user": {nfs4(deny, "4001"), 0o600},
		"NFSv4, as by a mode":   {nfs4(deny, "GROUP@"), 0o664},
		"NFSv4, cut short":      {map[string][]byte{nfs4ACL: {0, 0, 0, 1, 16: 0xff, 19: 0xff}}, 0o664},
	} {
		if got := (Attrs{Mode: 0o664, Xattrs: c.xattrs}).WithoutXattrs().Mode; got != c.want {
			t.Errorf("%s: the mode is %o", name, got)
		}
	}
}
