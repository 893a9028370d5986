package access

import (
	"nlda/internal/catalog"
)

// This file has the ways in which the archive itself decides the group and the mode of what a put stores.

// HandedDown returns the group that a directory gives to what is stored in it, or nil.
func HandedDown(dir *catalog.Entry) *uint32 {
	if dir.Mode&SetGID == 0 {
		return nil
	}
	return new(dir.GID)
}

// Inherit gives an entry a group that is handed down, unless that is nil. A directory hands it on.
func Inherit(e *catalog.Entry, group *uint32) {
	switch {
	case group == nil:
	case e.IsDir():
		e.GID, e.Mode = *group, e.Mode|SetGID
	case e.GID != *group:
		e.GID, e.Mode = *group, e.Mode&^SetGID
	}
}

func givenOf(e *catalog.Entry) catalog.Given { return catalog.Given{Mode: e.Mode, GID: e.GID} }

// NoteShare records in next what a chmod or a chown has changed of an entry, so that KeepShare can tell.
func NoteShare(next, was *catalog.Entry) {
	if was.Given == (catalog.Given{}) {
		next.Given = catalog.Given{Mode: was.Mode, GID: was.GID, Made: was.IsDir() && was.Source == catalog.Stamp{}}
	}
	if next.Given.Mode == next.Mode && next.Given.GID == next.GID {
		next.Given = catalog.Given{}
	}
}

// KeepShare carries what a chmod or a chown has changed of old, which may be nil, over to the entry that a put is making in its place.
// The local file wins for its group, and for the permissions of its owner, its group or others, if it has changed those too.
func KeepShare(e, old *catalog.Entry) {
	if old == nil || old.Given == (catalog.Given{}) || old.UID != e.UID || old.Type() != e.Type() {
		return
	}
	was, now := old.Given, givenOf(e)
	if was.Made {
		was = asIfPutBefore(now, old)
	}
	parts := []uint32{0o700, 0o007}
	if e.IsDir() { // a set-id bit was not given to a file's new contents
		parts = append(parts, SetGID, Sticky)
	}
	if now.GID == was.GID || now.GID == old.GID {
		e.GID, parts = old.GID, append(parts, 0o070)
	}
	for _, bits := range parts {
		if was.Mode&bits == now.Mode&bits {
			e.Mode = e.Mode&^bits | old.Mode&bits
		}
	}
	if !e.IsDir() && e.GID != now.GID {
		e.Mode &^= SetGID
	}
	if now != givenOf(e) {
		e.Given = now
	}
}

// asIfPutBefore stands in for the Given of a directory whose local original is seen for the first time. It is what the original has now in
// each part that a chmod or a chown has changed, so that those parts stay, and differs from that in the others.
func asIfPutBefore(now catalog.Given, old *catalog.Entry) catalog.Given {
	changed, was := old.Mode^old.Given.Mode, now
	if old.GID != old.Given.GID {
		changed |= 0o070
	} else {
		was.GID = old.GID
	}
	for _, bits := range []uint32{0o700, 0o070, 0o007, SetGID, Sticky} {
		if changed&bits == 0 {
			was.Mode ^= bits
		}
	}
	return was
}
