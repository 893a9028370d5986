package ops_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/get"
	"nlda/internal/ops/put"
	"nlda/internal/ops/verify"
	"nlda/stripe"
)

func TestTreesComeBackAsTheyWere(t *testing.T) {
	for _, g := range []stripe.Geometry{archivetest.Small, {DataShards: 3, ParityShards: 1, ShardSize: 9000}, {DataShards: 120, ParityShards: 24, ShardSize: 8192}} {
		t.Run(fmt.Sprint(g), func(t *testing.T) {
			s := archivetest.New(t, g, g.DataShards+g.ParityShards+1)
			treetest.Tricky(t, s.At("src"))
			first := s.Put("src")
			s.RoundTrip()
			stripes := s.Status().Stripes
			if again := s.Put("src"); again != (report.Summary{Skipped: first.Files, Warnings: 1}) || s.Status().Stripes != stripes { // a link leads out
				t.Errorf("the second put did %+v", again)
			}
			if _, err := verify.Run(t.Context(), s.Handle, []string{"/src"}, verify.Options{Against: s.At("src"), Watch: s.Watch()}); err != nil {
				t.Errorf("Verify: %v: %v", err, s.Events)
			}
			s.Get("/src", "twice", get.Options{})
			if again := s.Get("/src", "twice", get.Options{}); again.Files != 0 || again.Skipped != first.Files || again.Warnings != 0 {
				t.Errorf("the second get did %+v: %v", again, s.Events)
			}
			treetest.Same(t, s.At("src"), s.At("twice/src"))

			for _, disk := range rand.New(rand.NewPCG(1, 1)).Perm(len(s.Config().Disks))[:g.ParityShards] {
				treetest.Must(t, os.RemoveAll(s.Config().Disks[disk].Path))
			}
			s.Restart(0, nil)
			if s.RoundTrip().UnreachableShards == 0 {
				t.Error("the lost disks held nothing")
			}
		})
	}
}

// The shards and the keyring are enough to recover the files, and the shards reveal nothing without the keyring.
func TestShardsAloneHoldTheFiles(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	want := map[string][]byte{"/src/dir/large": s.Write("src/dir/large", 1_200_000), "/src/empty": s.Write("src/empty", 0), "/src": {}, "/src/dir": {}, "/made": {}}
	want["/src/private-name"] = []byte(strings.Repeat("private contents ", 9))
	treetest.Write(t, s.At("src/private-name"), want["/src/private-name"])
	s.Put("src")
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/made"))

	buffers, labels := map[stripe.ID]*stripe.Buffer{}, map[stripe.ID]stripe.Label{}
	for _, name := range s.LocalFiles("archive") {
		data := s.Read("archive/" + name)
		if bytes.Contains(data, []byte("private")) {
			t.Errorf("%s gives something away", name)
		}
		if label, shard, _, err := stripe.ParseHeader(data); err == nil {
			if labels[label.ID] = label; buffers[label.ID] == nil {
				buffers[label.ID] = stripe.NewBuffer(make([]byte, label.Layout.BufferSize()), label.Layout)
			}
			copy(buffers[label.ID].Blocks(shard, 0, label.Layout.Rows), data)
		}
	}
	got := map[string][]byte{}
	for id, buf := range buffers {
		l := buf.Layout()
		key, err := labels[id].DeriveKey(s.Stripes().Ring)
		treetest.Must(t, err)
		all := make([]stripe.ShardSet, l.Rows)
		l.Mark(all, 0, l.Capacity())
		_, err = stripe.CPU().Decode(buf, key, all, all)
		treetest.Must(t, err)
		stream := bytes.Join(buf.Spans(nil, 0, l.Capacity()), nil)
		at, size, _, err := catalog.ParseFooter(stream[len(stream)-catalog.FooterSize:], len(stream))
		treetest.Must(t, err)
		records, err := catalog.ParseRecords(stream[at : at+size])
		treetest.Must(t, err)
		for _, r := range records {
			path := pathname.Join(r.Dir, r.Entry.Name)
			if got[path] == nil {
				got[path] = make([]byte, r.Entry.Size)
			}
			for _, piece := range []*catalog.Piece{r.Piece, r.Entry.Piece} {
				if piece != nil {
					copy(got[path][piece.Start:piece.End], stream[piece.At:])
				}
			}
		}
	}
	for path, data := range want {
		if got[path] == nil || !bytes.Equal(got[path], data) || len(got) != len(want) {
			t.Errorf("%s came back as %d bytes, among %d paths", path, len(got[path]), len(got))
		}
	}
}
