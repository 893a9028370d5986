package main

import (
	"bytes"
	"errors"
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"

	"nlda/fta"
	"nlda/internal/dev/treetest"
	"nlda/remote"
)

func TestAProgramUsesTheArchiveThroughADaemon(t *testing.T) {
	t.Parallel()
	s, ctx := newOwnSite(t), t.Context()
	d := s.serve("daemon")
	for want, opts := range map[error]remote.Options{
		fta.ErrUnavailable: {Servers: []string{d.unix + ".none"}}, fta.ErrInvalid: {Config: s.at("archive")},
	} {
		if _, err := remote.Open(ctx, opts); !errors.Is(err, want) {
			t.Errorf("%+v: %v", opts, err)
		}
	}
	archive, err := remote.Open(ctx, remote.Options{Servers: []string{d.unix + ".none", d.unix}})
	must(t, err)
	if summary, err := archive.Put(ctx, []string{s.at("src")}, "/", fta.PutOptions{}); err != nil || summary.Bytes != 1000 {
		t.Fatalf("%+v, %v", summary, err)
	}
	must(t, archive.Mkdir(ctx, "/src/dir"))
	fsys, err := archive.FS(ctx, fta.FSOptions{Path: "/src"})
	must(t, err)
	defer fsys.Close()
	must(t, fstest.TestFS(fsys, "file", "dir"))
	if got, err := fs.ReadFile(fsys, "file"); !bytes.Equal(got, treetest.Bytes("src/file", 1000)) {
		t.Errorf("%d bytes, and %v", len(got), err)
	}
	if _, err := archive.Stat(ctx, "/none"); !errors.Is(err, fs.ErrNotExist) {
		t.Error(err)
	}
	if log := d.said(); !strings.Contains(log, `"call":"OpenPath"`) || strings.Contains(log, "ticket") {
		t.Error("the audit log lacks the opens, or has a ticket")
	}
}
