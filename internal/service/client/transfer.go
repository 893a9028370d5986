package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"io"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/base/spill"
	"nlda/internal/core/sight"
	"nlda/internal/host/posix"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

const (
	listMemory = 24 << 20
	// signalTime is how long a piped put waits at the end of its input. A signal that kills the program that feeds the pipe looks
	// like the end of the data, and may reach this process a little later.
	signalTime = 100 * time.Millisecond
)

// request is a transfer, in a form that can be sent more than once.
type request struct {
	start *ftapb.TransferStart
	list  *spill.Sorter
}

func sightingsOf(survey *sight.Survey) (all []*ftapb.Sighting) {
	for _, dir := range survey.Found() {
		all = append(all, wire.FromDirIdentity(dir))
	}
	return all
}

// fill reads the whole list of files. Unless skipLocal is set, it also adds the identities of the local directories to the start.
func (r *request) fill(ctx context.Context, t fta.Transfer, sel fta.Selection, skipLocal bool) error {
	survey, look := sight.New(sel), func(string) {}
	defer func() { r.start.Sightings = append(r.start.Sightings, sightingsOf(survey)...) }()
	switch {
	case skipLocal:
	case t.Put != nil:
		look = survey.SourcesOf(t.Put.OneFileSystem)
	case t.Get != nil && t.Dest != "":
		look = survey.Dest(t.Dest)
	}
	for _, source := range t.Sources {
		look(source)
	}
	if sel.List == nil {
		return nil
	}
	count := uint64(0)
	for name, err := range sel.List {
		if ctx.Err() != nil {
			return stopped(ctx)
		} else if err != nil {
			return fault.Errorf(fault.Invalid, "the list of files: %w", err)
		}
		count++
		look(name)
		if err := r.list.Add(binary.BigEndian.AppendUint64(nil, count), []byte(name)); err != nil {
			return err
		}
	}
	return nil
}

type sender func(*ftapb.TransferRequest) error

func (r *request) sendList(_ context.Context, send sender) error {
	names, size := new(ftapb.Names), 0
	for name, err := range r.list.Values() {
		if err != nil {
			return err
		}
		names.Names, size = append(names.Names, name), size+len(name)+2
		if size >= wire.Chunk {
			if err := send(&ftapb.TransferRequest{Part: &ftapb.TransferRequest_Names{Names: names}}); err != nil {
				return err
			}
			names, size = new(ftapb.Names), 0
		}
	}
	return send(&ftapb.TransferRequest{Part: &ftapb.TransferRequest_Names{Names: names}})
}

// transferCall returns the call that sends the start of a transfer. If feed is not nil, the call then sends what feed produces,
// and an end message. Every attempt carries the same command id and the next attempt number.
func (c *Client) transferCall(start *ftapb.TransferStart, feeding *sync.WaitGroup, feed func(context.Context, sender) error) call {
	var stream ftapb.Archive_TransferClient
	command, tries := make([]byte, 16), uint32(0)
	rand.Read(command)
	k := call{retry: retryAlways, open: func(ctx context.Context) (_ reports, err error) {
		if err := c.checkRevision(start); err != nil {
			return nil, err
		}
		feeding.Wait()
		start := proto.CloneOf(start)
		start.Command, start.Attempt, tries = command, tries, tries+1
		if stream, err = c.api.Transfer(ctx); err == nil {
			_ = stream.Send(&ftapb.TransferRequest{Part: &ftapb.TransferRequest_Start{Start: start}}) // Recv has the reason
		}
		return stream, err
	}}
	if feed != nil {
		k.begun = func(ctx context.Context) {
			send := stream.Send
			feeding.Go(func() {
				end := new(ftapb.TransferEnd)
				if err := feed(ctx, send); errors.Is(err, context.Canceled) {
					return
				} else if err != nil {
					end.Error = []byte(cmp.Or(err.Error(), "it cannot be read"))
				}
				_ = send(&ftapb.TransferRequest{Part: &ftapb.TransferRequest_End{End: end}}) // Recv has the reason
			})
		}
	}
	return k
}

// transfer prepares the call for a put, a get or, if t is neither, a sum, and passes it to do.
func (c *Client) transfer(ctx context.Context, t fta.Transfer, sel fta.Selection, start *ftapb.TransferStart, do func(call) error) error {
	r := &request{start: start, list: spill.NewSorter(listMemory)}
	defer r.list.Close()
	// A process that acts for another user must not look at that user's files.
	if err := r.fill(ctx, t, sel, c.opts.As != nil); err != nil {
		return err
	}
	var feeding sync.WaitGroup
	defer feeding.Wait()
	if sel.List == nil {
		return do(c.transferCall(r.start, &feeding, nil))
	}
	return do(c.transferCall(r.start, &feeding, r.sendList))
}

func (c *Client) move(ctx context.Context, t fta.Transfer, sel fta.Selection, watch fta.Watch) (s fta.Summary, err error) {
	err = c.transfer(ctx, t, sel, wire.FromTransfer(t), func(k call) (err error) {
		k.watch = watch
		if t.Put != nil {
			feed := k.begun
			k.begun = func(ctx context.Context) {
				c.warnIfOld(watch, "can miss what another host has just written, and stores link/ as a link")
				if feed != nil {
					feed(ctx)
				}
			}
		}
		s, err = c.summary(ctx, k)
		return err
	})
	return s, err
}

// Put stores files. Like the other methods, it does what the method of that name on fta.Archive does.
func (c *Client) Put(ctx context.Context, sources []string, dest string, opts fta.PutOptions) (fta.Summary, error) {
	t := keepNames(fta.Transfer{Sources: sources, Dest: dest, Put: &opts})
	return c.move(ctx, t, t.Put.Selection, opts.Watch)
}

// Get recalls files.
func (c *Client) Get(ctx context.Context, sources []string, dest string, opts fta.GetOptions) (fta.Summary, error) {
	return c.move(ctx, fta.Transfer{Sources: sources, Dest: dest, Get: &opts}, opts.Selection, opts.Watch)
}

// Sum gives the sums of files.
func (c *Client) Sum(ctx context.Context, sources []string, opts fta.SumOptions, visit func(fta.Sum) error) (s fta.Summary, err error) {
	err = c.transfer(ctx, fta.Transfer{Sources: sources}, opts.Selection, wire.FromSumOptions(sources, opts), func(k call) (err error) {
		k.retry, k.watch, k.visit = retryIfNoOutput, opts.Watch, visitEach((*ftapb.Item).GetSum, wire.ToSum, visit)
		s, err = c.summary(ctx, k)
		return err
	})
	return s, err
}

// Submit submits a job.
func (c *Client) Submit(ctx context.Context, t fta.Transfer, opts fta.SubmitOptions) (job fta.Job, err error) {
	t = keepNames(t)
	var sel fta.Selection
	if t.Put != nil {
		sel = t.Put.Selection
	} else if t.Get != nil {
		sel = t.Get.Selection
	}
	opts.Key = cmp.Or(opts.Key, rand.Text())
	start := wire.FromTransfer(t)
	start.Submit = wire.FromSubmitOptions(opts)
	err = c.transfer(ctx, t, sel, start, func(k call) (err error) {
		job, err = lastItem(ctx, c, k, (*ftapb.Item).GetJob, wire.ToJob)
		return err
	})
	return job, err
}

// PutStream stores a stream.
func (c *Client) PutStream(ctx context.Context, from io.Reader, dest string, opts fta.PutOptions) (fta.Summary, error) {
	opts.Selection = fta.Selection{AsName: true}
	start := wire.FromTransfer(fta.Transfer{Dest: dest, Put: &opts})
	start.GetPut().Piped = true
	feed := func(_ context.Context, send sender) error {
		for {
			chunk := make([]byte, wire.Chunk) // which gRPC may still hold after Send
			n, err := from.Read(chunk)
			switch {
			case n > 0 && send(&ftapb.TransferRequest{Part: &ftapb.TransferRequest_Data{Data: chunk[:n]}}) != nil:
				return context.Canceled
			case errors.Is(err, io.EOF) && pace.Sleep(ctx, signalTime) != nil:
				return context.Canceled
			case errors.Is(err, io.EOF):
				return nil
			case err != nil:
				return err
			}
		}
	}
	if opts.DryRun {
		feed = nil
	}
	// Nothing waits for the feed to end, since a Read of the input cannot be cancelled.
	k := c.transferCall(start, new(sync.WaitGroup), feed)
	k.retry, k.watch = retryIfNotBegun, opts.Watch
	return c.summary(ctx, k)
}

// Cat writes files to a stream.
func (c *Client) Cat(ctx context.Context, w io.Writer, sources []string, opts fta.CatOptions) (fta.Summary, error) {
	r := wire.FromCatOptions(sources, opts)
	k := call{retry: retryIfNoOutput, watch: opts.Watch, open: opener(c, ftapb.ArchiveClient.Cat, r), visit: func(item *ftapb.Item) (err error) {
		if data := item.GetData(); len(data) > 0 {
			_, err = w.Write(data)
		}
		return err
	}}
	return c.summary(ctx, k)
}

// Verify checks files.
func (c *Client) Verify(ctx context.Context, sources []string, opts fta.VerifyOptions) (fta.Summary, error) {
	r := wire.FromVerifyOptions(sources, opts)
	if opts.Against != "" && len(sources) > 0 {
		// A list adds its own mount points.
		survey := sight.New(fta.Selection{Exclude: opts.Exclude, NoRecursion: opts.NoRecursion || opts.OneFileSystem || opts.List != nil})
		survey.Copy(opts.Against, sources[0])
		r.Sightings = sightingsOf(survey)
	}
	if opts.List != nil {
		return c.verifyList(ctx, r, opts)
	}
	k := call{retry: retryAlways, watch: opts.Watch, open: opener(c, ftapb.ArchiveClient.Verify, r)}
	if opts.Against != "" {
		k.begun = func(context.Context) {
			c.warnIfOld(opts.Watch, "does not notice files that appear or change while a verify runs")
		}
	}
	return c.summary(ctx, k)
}

// verifyList sends a verify as a transfer, which can carry a list of any length.
func (c *Client) verifyList(ctx context.Context, r *ftapb.VerifyRequest, opts fta.VerifyOptions) (s fta.Summary, err error) {
	start := &ftapb.TransferStart{Listed: true, Sightings: r.GetSightings(), Kind: &ftapb.TransferStart_Verify{Verify: r}}
	var like fta.Transfer
	if opts.Against != "" { // the listed paths are then a put's sources
		like.Put = &fta.PutOptions{OneFileSystem: opts.OneFileSystem}
	}
	err = c.transfer(ctx, like, fta.Selection{List: opts.List, Exclude: opts.Exclude, NoRecursion: opts.NoRecursion}, start, func(k call) (err error) {
		k.watch = opts.Watch
		s, err = c.summary(ctx, k)
		return err
	})
	return s, err
}

// CheckDirectory checks that a daemon sees the same local directory as this host, and that its file system answers there.
func (c *Client) CheckDirectory(ctx context.Context, dir posix.DirIdentity) error {
	return c.do(ctx, call{retry: retryAlways, open: opener(c, ftapb.ArchiveClient.CheckDirectory, wire.FromDirIdentity(dir))})
}
