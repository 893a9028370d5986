package speed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/host/config"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// Archive is what Store needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	Catalog() *catalog.Catalog
	Stripes() *stripeio.IO
	Pool() *stripeio.Pool
	Config() *config.Config
	Geometry() stripe.Geometry
	LeaseTerm() time.Duration
	CheckCurrent(context.Context, revision.Reach) error
}

// StoreSpeed is how fast an archive takes whole stripes and gives them back.
type StoreSpeed struct {
	Geometry    stripe.Geometry
	Stripes     int
	Bytes       int64 // of file data that they could hold
	StoredBytes int64
	Write, Read time.Duration
}

// Store writes at least size bytes in stripes, reads them back and deletes them. The stripes are sealed, coded and made durable like
// those of a put, but hold no files. If the process is killed, gc frees what it leaves.
func Store(ctx context.Context, a Archive, size int64, watch report.Watch) (StoreSpeed, error) {
	const mostStripes = 1 << 20
	g := a.Geometry()
	l := g.Full()
	count := (size-1)/int64(l.Capacity()) + 1
	if size <= 0 || count > mostStripes {
		return StoreSpeed{}, fault.Errorf(fault.Invalid, "the size must be from 1 byte to %d stripes of %d bytes", mostStripes, l.Capacity())
	}
	if err := a.CheckCurrent(ctx, revision.Few); err != nil {
		return StoreSpeed{}, report.ExplainStop(ctx, err)
	}
	b := &storeBench{archive: a, tally: report.NewTally(watch), layout: l, writer: catalog.NewID(), ids: make([]stripe.ID, count)}
	release, err := a.Catalog().TakeLease(ctx, b.writer, a.LeaseTerm())
	if release == nil {
		return StoreSpeed{}, report.ExplainStop(ctx, cmp.Or(err, errors.New("its lease could not be taken")))
	}
	defer release()

	speed := StoreSpeed{Geometry: g, Stripes: len(b.ids), Bytes: count * int64(l.Capacity()), StoredBytes: count * int64(l.Shards()*l.ShardSize())}
	if speed.Write, err = b.pass(ctx, b.write); err == nil {
		speed.Read, err = b.pass(ctx, b.read)
	}
	return speed, errors.Join(report.ExplainStop(ctx, err), b.cleanUp(context.WithoutCancel(ctx)))
}

type storeBench struct {
	archive Archive
	tally   *report.Tally
	layout  stripe.Layout
	writer  catalog.ID
	ids     []stripe.ID // zero for one that was never begun
}

func (b *storeBench) atOnce() int {
	return max(1, b.archive.Config().StripeMemory()/b.layout.BufferSize())
}

func (b *storeBench) pass(ctx context.Context, f func(context.Context, *stripe.ID, *stripe.Buffer) error) (time.Duration, error) {
	began := time.Now()
	err := parallel.Try(len(b.ids), b.atOnce(), func(i int) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		mem, err := b.archive.Pool().Get(ctx, b.layout.BufferSize())
		if err != nil {
			return err
		}
		defer b.archive.Pool().Put(mem)
		return f(ctx, &b.ids[i], stripe.NewBuffer(mem, b.layout))
	})
	return time.Since(began), err
}

// write stores a stream of zeros, which ends in a sound footer that lists no files, in case a rebuild ever meets it.
func (b *storeBench) write(ctx context.Context, id *stripe.ID, buf *stripe.Buffer) error {
	for _, cell := range buf.Spans(nil, 0, b.layout.Capacity()) {
		clear(cell)
	}
	*id = stripe.NewID()
	// A write that was cut off would leave shards that only gc can find.
	return b.archive.Stripes().Write(context.WithoutCancel(ctx), stripeio.Fresh{ID: *id, Writer: b.writer}, buf, b.tally.WarnOnce)
}

func (b *storeBench) read(ctx context.Context, id *stripe.ID, buf *stripe.Buffer) error {
	record, err := b.archive.Catalog().Stripe(ctx, *id)
	if err != nil {
		return err
	}
	result, err := b.archive.Stripes().Read(ctx, stripeio.Whole(record), buf)
	if err != nil {
		return err
	}
	for _, p := range result.Problems {
		b.tally.WarnOnce(fmt.Errorf("disk %s: %w", p.Disk, p.Cause))
	}
	return result.Err(0, b.layout.Capacity())
}

func (b *storeBench) cleanUp(ctx context.Context) error {
	errs := make([]error, len(b.ids))
	parallel.For(len(b.ids), b.atOnce(), func(i int) {
		if b.ids[i] != (stripe.ID{}) {
			errs[i] = b.archive.Stripes().Scrap(ctx, b.ids[i], b.writer)
		}
	})
	if err := cmp.Or(errs...); err != nil {
		return fmt.Errorf("some of the stripes that were written are left for `fta admin gc`: %w", err)
	}
	return nil
}
