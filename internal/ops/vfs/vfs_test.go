package vfs

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"nlda/internal/base/fault"
	"nlda/internal/core/access"
	"nlda/internal/core/handle"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/edit"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

var must = treetest.Must

func as(s *archivetest.Site, uid uint32) Local {
	h := s.Stores.For(handle.Share{User: access.Restricted(access.Caller{UID: uid, GID: uid}), Pool: s.Pool()})
	return func(context.Context) (Archive, func() error) { return h, func() error { return nil } }
}

// reader is the user whom treetest.ACL lets read.
const reader, stranger = 4242, 4343

func TestOnlyTheUserWhoHasOpenedAFileCanReadIt(t *testing.T) {
	t.Parallel()
	s, ctx, none := archivetest.NewQuick(t, archivetest.Small, 6), t.Context(), report.Watch{}
	want := s.Write("src/shared", 1000)
	s.Write("src/closed/file", 1)
	must(t, errors.Join(unix.Setxattr(s.At("src/shared"), "system.posix_acl_access", treetest.ACL(), 0),
		unix.Setxattr(s.At("src/shared"), "user.note", []byte("secret"), 0), os.Chmod(s.At("src/closed"), 0o700)))
	s.Put("src")
	for _, path := range []string{"/src/shared", "/src/closed", "/src/closed/file", "/src/closed/none"} {
		s.Expect(report.ErrForbidden, archivetest.Err(as(s, stranger).OpenPath(ctx, path, nil, none)))
	}
	if trail, err := as(s, stranger).Trail(ctx, "/src/shared"); err != nil || len(trail.Last().Xattrs) != 1 {
		t.Errorf("a stranger sees %+v: %v", trail, err)
	}

	opened, err := as(s, reader).OpenPath(ctx, "/src/shared", nil, none)
	must(t, err)
	whole := Range{opened.Ticket, 0, 1000}
	var got bytes.Buffer
	if _, err := as(s, reader).ReadRange(ctx, &got, whole, none); err != nil || !bytes.Equal(got.Bytes(), want) {
		t.Errorf("%d bytes, and %v", got.Len(), err)
	}
	s.Expect(ErrStale, archivetest.Err(as(s, stranger).ReadRange(ctx, io.Discard, whole, none)))
	for at := range opened.Ticket {
		for _, bad := range []Ticket{archivetest.Flipped(opened.Ticket, at), opened.Ticket[:at]} {
			s.Expect(ErrStale, archivetest.Err(as(s, reader).ReadRange(ctx, io.Discard, Range{bad, 0, 1}, none)))
		}
	}
	for _, r := range [][2]int64{{-1, 1}, {0, 0}, {0, 1001}, {1000, 1}, {1, math.MaxInt64}, {math.MaxInt64, 1}} {
		s.Expect(fault.Invalid, archivetest.Err(as(s, reader).ReadRange(ctx, io.Discard, Range{opened.Ticket, r[0], r[1]}, none)))
	}
}

func TestAnACLIsAsAChmodWouldLeaveIt(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	const name = "system.posix_acl_access"
	s.Write("file", 1)
	must(t, unix.Setxattr(s.At("file"), name, treetest.ACL(), 0))
	s.Put("file")
	_, err := edit.Chmod(t.Context(), s.Handle, "516", []string{"/file"}, edit.ChangeOptions{})
	must(t, errors.Join(err, os.Chmod(s.At("file"), 0o516)))
	want := make([]byte, 100)
	n, err := unix.Getxattr(s.At("file"), name, want)
	must(t, err)
	if trail, err := as(s, reader).Trail(t.Context(), "/file"); err != nil || !bytes.Equal(trail.Last().Xattrs[name], want[:n]) {
		t.Errorf("the trail is %v, and the ACL should be %v: %v", trail, want[:n], err)
	}
}

func TestSpaceIsThatOfTheTightestQuota(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	s.Write("src/other", 7000)
	s.Write("src/inner/file", 1000)
	s.Put("src")
	for path, terms := range map[string]quota.Terms{"/src": {Bytes: 10_000, Files: 50}, "/src/inner": {Bytes: 5000, Files: 4}} {
		_, err := edit.SetTerms(t.Context(), s.Handle, path, func(t *quota.Terms) { *t = terms })
		must(t, err)
	}
	if got, err := as(s, reader).Space(t.Context(), "/src/inner"); err != nil || got != (Space{10_000, 2000, 4, 3}) {
		t.Errorf("under the quotas: %+v, %v", got, err)
	}
	if got, err := as(s, reader).Space(t.Context(), "/"); err != nil || got.FreeBytes <= 10_000 || got.FreeBytes > got.Bytes || got.Files != 0 {
		t.Errorf("at the root: %+v, %v", got, err)
	}
}

func TestARootWhoseModeIsLostIsClosed(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	must(t, archivetest.Err(edit.Chmod(t.Context(), s.Handle, "750", []string{"/"}, edit.ChangeOptions{})))
	for _, row := range s.AllRows() {
		if row.Partition == "archive" && bytes.HasPrefix(row.Key, []byte("root")) {
			s.SetRow(row, archivetest.Flipped(row.Value, 30))
		}
	}
	self := Local(func(context.Context) (Archive, func() error) { return s.Handle, func() error { return nil } })
	for _, path := range []string{"/", "/below"} {
		if trail, err := self.Trail(t.Context(), path); err != nil || trail[0].Perm != 0o700 {
			t.Errorf("the trail to %s is %+v: %v", path, trail, err)
		}
	}
}
