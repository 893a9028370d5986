package rados

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
)

// digests is the result of Digests.
type digests struct{ homes, all [sha256.Size]byte }

// Digests lets a caller tell whether what it has worked out from another survey, perhaps in another process, still holds.
//
// homes changes whenever Holder could name another disk for some location, or a group's generation changes. all also changes when
// a group stops or starts answering, as it does when Ceph marks its OSD down or up. Neither covers the rest of what Disks says
// about a disk: its host, its weight, whether it is lost, or whether it has stopped answering this process alone.
func (s *survey) Digests() (homes, all [sha256.Size]byte) {
	d := s.digests()
	return d.homes, d.all
}

func (s *survey) computeDigests() digests {
	homes, answering := make([]byte, 0, 8*len(s.Groups)), make([]byte, len(s.Groups))
	for n, g := range s.Groups {
		up, known := s.upInCeph[g.Home]
		if !known {
			g.Home = noOSD
		}
		homes = binary.BigEndian.AppendUint64(homes, uint64(uint32(g.Home))<<32|uint64(g.Generation))
		// While an OSD is down, Answered depends on whether this process has asked about the group since.
		if up && g.Answered {
			answering[n] = 1
		}
	}
	d := digests{homes: sha256.Sum256(homes)}
	d.all = sha256.Sum256(slices.Concat(d.homes[:], answering))
	return d
}
