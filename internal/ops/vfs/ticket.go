package vfs

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"

	"nlda/cryptex"
	"nlda/internal/catalog"
)

// Ticket stands for an open file. It is the file's entry, sealed with the archive's key for the user who opened it, so any daemon takes
// it as proof that this user may read that version of the file. As with a file descriptor, a later chmod does not take that away.
//
// It starts with the version, and each version has its own key. So however many files are opened, no key comes near the limit for random
// nonces.
type Ticket []byte

// ErrInvalidTicket is for a ticket that is forged or another user's, or whose key this process lacks. It is also ErrStale.
var ErrInvalidTicket = fmt.Errorf("its ticket is not valid here: %w", ErrStale)

const versionSize = len(catalog.Version{})

func ticketBox(a Archive, version []byte) (box *cryptex.Box, place []byte) {
	return a.Stripes().Ring.Box("ticket/" + hex.EncodeToString(version)), binary.BigEndian.AppendUint32(nil, a.User().Caller().UID)
}

func issue(a Archive, file catalog.Item) Ticket {
	e := *file.Entry
	e.Xattrs, e.SHA256, file.Entry = nil, nil, &e
	box, place := ticketBox(a, e.Version[:])
	return slices.Concat(e.Version[:], box.Seal(file.Marshal(), place))
}

// redeem returns the file that a ticket stands for, and reports whether the ticket has a key that is no longer the current one.
func (t Ticket) redeem(a Archive) (file catalog.Item, oldKey bool, err error) {
	if len(t) < versionSize {
		return file, false, ErrInvalidTicket
	}
	// A keyring that meets a key which it lacks reads its file again, and then seals with that key. A user must not be able to cause that.
	ring, key := a.Stripes().Ring, cryptex.SealedWith(t[versionSize:])
	if !slices.Contains(ring.Keys(), key) {
		return file, false, ErrInvalidTicket
	}
	box, place := ticketBox(a, t[:versionSize])
	data, err := box.Open(t[versionSize:], place)
	if err != nil {
		return file, false, ErrInvalidTicket
	}
	item, _, err := catalog.UnmarshalItem(data)
	if err != nil {
		return file, false, err
	}
	return *item, key != ring.Current(), nil
}
