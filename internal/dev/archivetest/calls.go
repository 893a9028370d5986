package archivetest

import (
	"bytes"
	"context"
	"os"
	"path/filepath"

	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/contents"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/get"
	"nlda/internal/ops/health"
	"nlda/internal/ops/keys"
	"nlda/internal/ops/list"
	"nlda/internal/ops/put"
	"nlda/internal/ops/rebuild"
	"nlda/internal/ops/setup"
	"nlda/internal/ops/verify"
)

// TryPut puts a local path in the root, and keeps the events.
func (s *Site) TryPut(ctx context.Context, local string, opts put.Options) (report.Summary, error) {
	opts.Watch = s.Watch()
	return put.Run(ctx, s.Handle, []string{s.At(local)}, "/", opts)
}

// TryGet gets a path into a local directory, and keeps the events.
func (s *Site) TryGet(ctx context.Context, path, local string, opts get.Options) (report.Summary, error) {
	opts.Watch = s.Watch()
	return get.Run(ctx, s.Handle, []string{path}, s.At(local), opts)
}

// Put is TryPut that must succeed.
func (s *Site) Put(local string) report.Summary {
	s.T.Helper()
	summary, err := s.TryPut(s.T.Context(), local, put.Options{})
	s.Expect(nil, err)
	return summary
}

// Get is TryGet that must succeed.
func (s *Site) Get(path, local string, opts get.Options) report.Summary {
	s.T.Helper()
	summary, err := s.TryGet(s.T.Context(), path, local, opts)
	s.Expect(nil, err)
	return summary
}

// RoundTrip recalls /src into a new directory, and compares it with the local src.
func (s *Site) RoundTrip() report.Summary {
	s.T.Helper()
	out, err := os.MkdirTemp(s.Dir, "out")
	treetest.Must(s.T, err)
	summary := s.Get("/src", filepath.Base(out), get.Options{NoRepair: true})
	treetest.Same(s.T, s.At("src"), filepath.Join(out, "src"))
	if names := s.LocalFiles(filepath.Base(out)); len(names) != int(summary.Files) {
		s.T.Errorf("recalled %d files, but there are %q", summary.Files, names)
	}
	return summary
}

// Cat returns the contents of an archived file.
func (s *Site) Cat(path string) ([]byte, error) {
	var out bytes.Buffer
	_, err := contents.Cat(s.T.Context(), s.Handle, &out, []string{path}, contents.CatOptions{})
	return out.Bytes(), err
}

// Status returns the status of the archive.
func (s *Site) Status() health.Status {
	status, err := health.ReadStatus(s.T.Context(), s.Handle)
	treetest.Must(s.T, err)
	return status
}

// Rebuild rebuilds the catalog, or merges into it, as another process would.
func (s *Site) Rebuild(opts rebuild.Options) (rebuild.Summary, error) {
	b, err := s.backends(!opts.Merge)
	if err != nil {
		return rebuild.Summary{}, err
	}
	return rebuild.CatalogOn(s.T.Context(), b, opts)
}

// Verify compares an archive path with a local one, which keeps any slash at its end.
func (s *Site) Verify(path, local string, exclude ...string) error {
	_, err := verify.Run(s.T.Context(), s.Handle, []string{path}, verify.Options{Watch: s.Watch(), Against: s.Dir + "/" + local, Exclude: exclude})
	return err
}

// Remove moves paths to the trash, with all that is below them.
func (s *Site) Remove(paths ...string) {
	s.T.Helper()
	_, err := edit.Remove(s.T.Context(), s.Handle, paths, edit.RemoveOptions{Watch: s.Watch(), Recursive: true})
	s.Expect(nil, err)
}

// TryRename moves a path to another.
func (s *Site) TryRename(ctx context.Context, from, to string) error {
	_, err := edit.Move(ctx, s.Handle, []string{from}, to, edit.MoveOptions{Watch: s.Watch(), AsName: true})
	return err
}

// Rename is TryRename that must succeed.
func (s *Site) Rename(from, to string) {
	s.T.Helper()
	s.Expect(nil, s.TryRename(s.T.Context(), from, to))
}

// TryUndelete brings a path back from the trash.
func (s *Site) TryUndelete(path string, opts edit.UndeleteOptions) error {
	opts.Watch = s.Watch()
	_, err := edit.Undelete(s.T.Context(), s.Handle, []string{path}, opts)
	return err
}

// Collect runs a gc that must succeed.
func (s *Site) Collect(opts gc.Options) gc.Summary {
	s.T.Helper()
	opts.Watch = s.Watch()
	summary, err := gc.Collect(s.T.Context(), s.Handle, opts)
	s.Expect(nil, err)
	return summary
}

// Trash returns what is in the trash.
func (s *Site) Trash() (all []list.Trashed) {
	treetest.Must(s.T, list.Trash(s.T.Context(), s.Handle, []string{"/"}, list.Options{}, func(t list.Trashed) error {
		all = append(all, t)
		return nil
	}))
	return all
}

// AddDisks adds local disks, and opens the archive anew.
func (s *Site) AddDisks(opts setup.AddOptions) {
	_, err := setup.AddDisks(s.T.Context(), s.Handle, opts)
	treetest.Must(s.T, err)
	s.Restart(0, nil)
}

// Scrub runs a scrub that must succeed.
func (s *Site) Scrub(opts health.ScrubOptions) health.ScrubSummary {
	s.T.Helper()
	opts.Watch = s.Watch()
	summary, err := health.Scrub(s.T.Context(), s.Handle, opts)
	s.Expect(nil, err)
	return summary
}

// Rotate adds a key, and opens the archive anew.
func (s *Site) Rotate() {
	_, err := keys.Rotate(s.T.Context(), s.Handle, keys.Options{})
	treetest.Must(s.T, err)
	s.Restart(0, nil)
}
