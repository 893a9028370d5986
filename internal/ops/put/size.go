package put

import (
	"context"
	"slices"
	"sync"
	"time"

	"nlda/internal/base/spill"
	"nlda/internal/core/localfs"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
)

// sizeAfter is how long the sizer waits before it enters a directory, so that a short put is spared the second walk.
const sizeAfter = time.Second

// sizer walks the sources a second time, alongside the put, to give the put's meter a total. It ignores all errors, since the put
// meets and reports them too.
type sizer struct {
	local   *posix.Agent
	meter   *report.Meter
	paths   *spill.Sorter // a copy of the sources' paths, since a sorter can have only one reader
	pause   func()        // waits for sizeAfter, the first time that it is called
	stop    context.CancelFunc
	running sync.WaitGroup
}

func newSizer(local *posix.Agent, meter *report.Meter) *sizer {
	return &sizer{local: local, meter: meter, paths: spill.NewSorter(spill.Budget), stop: func() {}}
}

func (z *sizer) start(ctx context.Context, all *selection.Sources) error {
	if z.meter == nil {
		return nil
	}
	for src, err := range all.All() {
		if err == nil && src.Within == "" {
			err = z.paths.Add([]byte(src.Path), []byte(src.Path))
		}
		if err != nil {
			return err
		}
	}
	ctx, z.stop = context.WithCancel(ctx)
	z.running.Go(func() {
		z.pause = sync.OnceFunc(func() {
			select {
			case <-ctx.Done():
			case <-time.After(sizeAfter):
			}
		})
		for path, err := range z.paths.Values() {
			if err != nil || ctx.Err() != nil {
				return
			}
			dir, name := locate(z.local, string(path))
			if parent, err := openParent(z.local, dir); err == nil {
				z.measure(ctx, parent, []string{name}, all.Excluder())
				parent.Release()
			}
		}
		if ctx.Err() == nil {
			report.WriterOf(z.meter).PublishTotal(0)
		}
	})
	return nil
}

func (z *sizer) measure(ctx context.Context, in *localDir, names []string, exclude selection.Excluder) {
	for i, st := range in.LstatAll(names) {
		source, below := in.placeOf(names[i])
		if st.Err != nil || exclude.Excludes(source, below, st.Type() == posix.TypeDir) {
			continue
		}
		report.WriterOf(z.meter).AdjustTotal(estimatedBytes(st.Stat))
		if st.Type() == posix.TypeDir {
			z.measureDir(ctx, in, names[i], exclude)
		}
	}
}

func (z *sizer) measureDir(ctx context.Context, in *localDir, name string, exclude selection.Excluder) {
	z.pause()
	dir, err := in.sub(name)
	if err != nil {
		return
	}
	defer dir.Release()
	for ctx.Err() == nil {
		names, _ := dir.Names(localfs.FilesAtOnce)
		if len(names) == 0 {
			return
		}
		for some := range slices.Chunk(names, posix.MaxMany) {
			z.measure(ctx, dir, some, exclude)
		}
	}
}

func (z *sizer) close() {
	z.stop()
	z.running.Wait()
	z.paths.Close()
}
