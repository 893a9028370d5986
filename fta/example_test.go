package fta_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"nlda/fta"
	"nlda/stripe"
)

// newArchive makes an archive on six directories in a temporary one, beside a local tree called results.
func newArchive(ctx context.Context) (archive *fta.Archive, dir string, remove func()) {
	dir, err := os.MkdirTemp("", "fta-example-")
	check(err)
	check(os.MkdirAll(filepath.Join(dir, "results", "logs"), 0o755))
	check(os.WriteFile(filepath.Join(dir, "results", "energy.csv"), []byte("step,energy\n1,-76.4\n"), 0o644))
	check(os.WriteFile(filepath.Join(dir, "results", "logs", "run.log"), []byte("converged\n"), 0o644))

	geometry := stripe.Geometry{DataShards: 4, ParityShards: 2}
	created, err := fta.Init(ctx, fta.InitOptions{Dir: filepath.Join(dir, "archive"), Disks: 6, Geometry: geometry})
	check(err)
	archive, err = fta.Open(ctx, created.Config)
	check(err)
	return archive, dir, func() { check(errors.Join(archive.Close(), os.RemoveAll(dir))) }
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// This stores a tree, makes sure that the archive has all of it, deletes the original, and recalls it.
func Example() {
	ctx := context.Background()
	archive, dir, remove := newArchive(ctx)
	defer remove()
	results := filepath.Join(dir, "results")

	stored, err := archive.Put(ctx, []string{results}, "/campaign", fta.PutOptions{})
	check(err)
	fmt.Println("stored", stored.Files, "files of", stored.Bytes, "bytes")

	_, err = archive.Verify(ctx, []string{"/campaign/results"}, fta.VerifyOptions{Against: results})
	check(err)
	check(os.RemoveAll(results))

	_, err = archive.Get(ctx, []string{"/campaign/results"}, dir, fta.GetOptions{})
	check(err)
	log, err := os.ReadFile(filepath.Join(results, "logs", "run.log"))
	check(err)
	fmt.Printf("%s", log)
	// Output:
	// stored 2 files of 30 bytes
	// converged
}

// A file that fails does not stop the others. The watch hears which it was, and the error says that there was one.
func ExampleWatch() {
	ctx := context.Background()
	archive, dir, remove := newArchive(ctx)
	defer remove()

	watch := fta.Watch{OnEvent: func(e fta.Event) {
		if e.Kind == fta.EventFailed {
			fmt.Println("failed:", filepath.Base(e.Path))
		}
	}}
	sources := []string{filepath.Join(dir, "results"), filepath.Join(dir, "misspelt")}
	summary, err := archive.Put(ctx, sources, "/campaign", fta.PutOptions{Watch: watch})
	if errors.Is(err, fta.ErrPartial) {
		fmt.Println(summary.Files, "stored,", summary.Failed, "failed")
	}
	// Output:
	// failed: misspelt
	// 2 stored, 1 failed
}

func ExampleArchive_List() {
	ctx := context.Background()
	archive, dir, remove := newArchive(ctx)
	defer remove()
	_, err := archive.Put(ctx, []string{filepath.Join(dir, "results")}, "/", fta.PutOptions{})
	check(err)

	check(archive.List(ctx, []string{"/results"}, fta.ListOptions{Recursive: true}, func(info fta.Info) error {
		fmt.Println(info.Type, info.Path)
		return nil
	}))
	// Output:
	// file /results/energy.csv
	// directory /results/logs
	// file /results/logs/run.log
}

// This stores what a reader gives, and reads a range of it back.
func ExampleArchive_PutStream() {
	ctx := context.Background()
	archive, _, remove := newArchive(ctx)
	defer remove()

	_, err := archive.PutStream(ctx, strings.NewReader("no local file is needed"), "/notes/first", fta.PutOptions{})
	check(err)
	_, err = archive.Cat(ctx, os.Stdout, []string{"/notes/first"}, fta.CatOptions{Offset: 3, Length: new(int64(10))})
	check(err)
	// Output: local file
}

func ExampleArchive_Undelete() {
	ctx := context.Background()
	archive, _, remove := newArchive(ctx)
	defer remove()
	check(archive.Mkdir(ctx, "/campaign"))

	_, err := archive.Remove(ctx, []string{"/campaign"}, fta.RemoveOptions{Recursive: true})
	check(err)
	_, err = archive.Stat(ctx, "/campaign")
	fmt.Println("gone:", errors.Is(err, fs.ErrNotExist))

	_, err = archive.Undelete(ctx, []string{"/campaign"}, fta.UndeleteOptions{})
	check(err)
	info, err := archive.Stat(ctx, "/campaign")
	check(err)
	fmt.Println("back:", info.Path)
	// Output:
	// gone: true
	// back: /campaign
}

// This reads a part of a file, and fetches only the block that holds it.
func ExampleArchive_FS() {
	ctx := context.Background()
	archive, dir, remove := newArchive(ctx)
	defer remove()
	_, err := archive.Put(ctx, []string{filepath.Join(dir, "results")}, "/campaign", fta.PutOptions{})
	check(err)

	fsys, err := archive.FS(ctx, fta.FSOptions{Path: "/campaign"})
	check(err)
	defer fsys.Close()
	tables, err := fs.Glob(fsys, "*/*.csv")
	check(err)
	f, err := fsys.Open(tables[0])
	check(err)
	defer f.Close()
	energy := make([]byte, 5)
	_, err = f.(io.ReaderAt).ReadAt(energy, 14)
	check(err)
	fmt.Println(tables[0], string(energy))
	// Output: results/energy.csv -76.4
}
