package posix

import (
	"encoding/binary"
	"errors"
	"slices"

	"golang.org/x/sys/unix"
)

// LayoutXattr is the extended attribute by which Lustre takes the layout of a file that has never been opened.
const LayoutXattr = "lustre.lov"

// These describe struct lov_user_md_v1 of Lustre's lustre_user.h, which is in the host's byte order. Version 3 adds a pool's name.
const (
	lovV1, lovV3                                          = 0x0BD10BD0, 0x0BD30BD0
	lovV1Size, lovV3Size                                  = 32, 48
	lovObjectAt, lovStripeSizeAt, lovCountAt, lovOffsetAt = 8, 24, 28, 30
	// lovAny is "all targets" as a count, and "any target" as an offset.
	lovAny = 0xffff
)

const (
	// bytesPerTarget is how much of a file should lie on one of Lustre's storage targets.
	bytesPerTarget = 2 << 30
	// mostTargets is the highest count that every version of Lustre accepts.
	mostTargets = 160
)

// LayoutFor returns the value of LayoutXattr that spreads a new file of some size in the directory over enough storage targets. It
// keeps the directory's stripe size and pool. It returns nil if this is not Lustre, or if the directory's own layout is wide enough,
// or is of another kind, such as a progressive one. The directory may have come from Reach.
func (d Dir) LayoutFor(size int64) []byte {
	if size <= bytesPerTarget {
		return nil
	} else if d.as != nil {
		reply, _, _ := d.as.ask(agentRequest{Op: opStripe, Number: size}, d.fd) // if the agent has failed, the next request reports it
		return reply.Value
	}
	layout, err := d.Child(".").xattr(LayoutXattr)
	if errors.Is(err, unix.ENODATA) && d.fsType() == lustre {
		layout, err = slices.Concat(binary.NativeEndian.AppendUint32(nil, lovV1), make([]byte, lovV1Size-4)), nil
	}
	if err != nil || len(layout) < lovV1Size {
		return nil
	}
	switch magic := binary.NativeEndian.Uint32(layout); {
	case magic == lovV1:
		layout = layout[:lovV1Size]
	case magic == lovV3 && len(layout) >= lovV3Size:
		layout = layout[:lovV3Size]
	default:
		return nil
	}
	count := uint16(min((size-1)/bytesPerTarget+1, mostTargets))
	if binary.NativeEndian.Uint16(layout[lovCountAt:]) >= count {
		return nil
	}
	clear(layout[lovObjectAt:lovStripeSizeAt])
	binary.NativeEndian.PutUint16(layout[lovCountAt:], count)
	binary.NativeEndian.PutUint16(layout[lovOffsetAt:], lovAny)
	return layout
}
