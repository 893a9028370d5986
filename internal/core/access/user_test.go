package access_test

import (
	"errors"
	"testing"

	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

func TestTheZeroUserMayDoNothing(t *testing.T) {
	var nobody access.User
	for _, u := range []access.User{nobody, nobody.WithoutLimits()} {
		// These entries belong to the user id 0, which is also that of the zero Caller, and are open to all.
		dir, file, link := &catalog.Entry{Mode: posix.TypeDir | 0o777}, &catalog.Entry{Mode: posix.TypeFile | 0o777}, &catalog.Entry{Mode: posix.TypeSymlink | 0o777}
		for what, err := range map[string]error{
			"list": u.May(dir, access.ToList), "search": u.May(dir, posix.Search), "read": u.MayRead(file), "read a link": u.MayRead(link),
			"add": u.MayReplace(dir, nil), "replace": u.MayReplace(dir, file), "chown": u.MayChown(file, 0, 0),
		} {
			if !errors.Is(err, report.ErrForbidden) {
				t.Errorf("%s: %v", what, err)
			}
		}
		if u.Owns(file) || u.InGroup(0) || u.IsAdmin() || u.IsUnrestricted() || u.MayReachJobsOf(0) {
			t.Errorf("it has rights: %+v", u)
		}
	}
}

func TestModesBindOnlyRestrictedUsers(t *testing.T) {
	caller := access.Caller{UID: 1000, GID: 100, Groups: []uint32{200}}
	for _, c := range []struct {
		entry catalog.Entry
		may   bool
	}{
		{catalog.Entry{Mode: 0o400, UID: 1000}, true},
		{catalog.Entry{Mode: 0o044, UID: 1000, GID: 100}, false},
		{catalog.Entry{Mode: 0o040, UID: 1, GID: 200}, true},
		{catalog.Entry{Mode: 0o440, UID: 1, GID: 300}, false},
		{catalog.Entry{Mode: 0o004, UID: 1, GID: 300}, true},
	} {
		c.entry.Mode |= posix.TypeFile
		if err := access.Restricted(caller).MayRead(&c.entry); (err == nil) != c.may {
			t.Errorf("mode %o, owner %d:%d: %v", c.entry.Mode, c.entry.UID, c.entry.GID, err)
		}
		if err := access.Unrestricted(caller).MayRead(&c.entry); err != nil {
			t.Errorf("mode %o, without limits: %v", c.entry.Mode, err)
		}
	}
}

func TestARestrictedUserStoresNothingThatGivesRights(t *testing.T) {
	e := &catalog.Entry{
		Mode: posix.TypeFile | access.SetUID | access.SetGID | 0o774, UID: 0, GID: 0,
		Xattrs: map[string][]byte{"security.capability": {1}, "trusted.x": {1}, "user.x": {1}},
	}
	access.Restricted(access.Caller{UID: 1000, GID: 100}).Adopt(e)
	if e.UID != 1000 || e.GID != 100 || e.Mode != posix.TypeFile|0o744 || len(e.Xattrs) != 1 || e.Xattrs["user.x"] == nil {
		t.Errorf("it has become %+v", e)
	}
}
