package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/dev/treetest"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

// received is what a daemon got of one transfer.
type received struct {
	start    *ftapb.TransferStart
	names    []string
	data     []byte
	end      *ftapb.TransferEnd
	messages int
}

// receive returns the script that reads a whole transfer into a channel, and then goes on with another script.
func receive(into chan<- received, then script) script {
	return func(stream ftapb.Archive_TransferServer) error {
		first, err := stream.Recv()
		if err != nil {
			return err
		}
		r := received{start: first.GetStart()}
		err = stream.Send(firstReport)
		for err == nil && r.end == nil && (r.start.GetListed() || r.start.GetPut().GetPiped()) {
			var m *ftapb.TransferRequest
			m, err = stream.Recv()
			r.names, r.data = append(r.names, wire.ToNames(m.GetNames().GetNames())...), append(r.data, m.GetData()...)
			r.end, r.messages = m.GetEnd(), r.messages+1
		}
		into <- r
		if err != nil {
			return err
		}
		return then(stream)
	}
}

func TestASecondAttemptNamesTheSameCommandAndResendsTheList(t *testing.T) {
	var names []string
	for i := range 3000 { // more than one message holds, and not in sorted order
		names = append(names, fmt.Sprintf("/%d/%0100d", i%7, i))
	}
	readings := 0
	list := fta.Selection{List: func(yield func(string, error) bool) {
		readings++
		for _, name := range names {
			if !yield(name, nil) {
				return
			}
		}
	}}
	got := make(chan received, 3)
	var dying *fakeDaemon
	dying = startDaemon(t, receive(got, func(stream ftapb.Archive_TransferServer) error {
		go dying.server.Stop()
		<-stream.Context().Done()
		return errCutOff
	}))
	c := dial(t, dying.address, startDaemon(t, receive(got, reply(nil, reportOf(summaryItem(3000))))).address)

	dest := t.TempDir()
	summary, err := c.Get(t.Context(), nil, dest, fta.GetOptions{Selection: list})
	must(t, err)
	first, second := <-got, <-got
	if len(first.start.GetCommand()) != 16 || !bytes.Equal(first.start.GetCommand(), second.start.GetCommand()) ||
		first.start.GetAttempt() != 0 || second.start.GetAttempt() != 1 {
		t.Errorf("the starts: %v and %v", first.start, second.start)
	}
	if !slices.Equal(second.names, names) || second.messages < 3 || readings != 1 || summary.Files != 3000 {
		t.Errorf("%d names in %d messages, from %d readings of the list; %+v", len(second.names), second.messages, readings, summary)
	}
	if len(second.start.GetSightings()) != 1 {
		t.Errorf("the identities of %s: %v", dest, second.start.GetSightings())
	}

	_, err = c.Get(t.Context(), []string{"/a"}, dest, fta.GetOptions{})
	must(t, err)
	if later := (<-got).start; bytes.Equal(later.GetCommand(), first.start.GetCommand()) || later.GetAttempt() != 0 {
		t.Errorf("the start of another command: %v", later)
	}
}

func TestASubmissionThatIsRepeatedHasTheSameKey(t *testing.T) {
	got := make(chan received, 2)
	c := dial(t, startDaemon(t, receive(got, reply(errCutOff))).address, startDaemon(t, receive(got, succeed)).address)
	_, err := c.Submit(t.Context(), fta.Transfer{Get: new(fta.GetOptions)}, fta.SubmitOptions{})
	must(t, err)
	if first, second := (<-got).start.GetSubmit().GetKey(), (<-got).start.GetSubmit().GetKey(); first == "" || first != second {
		t.Errorf("the keys: %q and %q", first, second)
	}
}

func TestAListThatCannotBeReadSendsNothing(t *testing.T) {
	d := startDaemon(t, succeed)
	list := fta.Selection{List: func(yield func(string, error) bool) { _ = yield("/a", nil) && yield("", io.ErrUnexpectedEOF) }}
	if _, err := dial(t, d.address).Get(t.Context(), nil, "", fta.GetOptions{Selection: list}); !errors.Is(err, fault.Invalid) || d.calls.Load() != 0 {
		t.Errorf("%v, after %d calls", err, d.calls.Load())
	}
}

func TestAPipeIsSentWholeOrEndsWithItsError(t *testing.T) {
	got, data := make(chan received, 1), treetest.Bytes("pipe", 2*wire.Chunk+1)
	c := dial(t, startDaemon(t, receive(got, succeed)).address)
	for want, input := range map[string]io.Reader{
		"":             iotest.DataErrReader(bytes.NewReader(data)),
		"a bad sector": io.MultiReader(bytes.NewReader(data), iotest.ErrReader(errors.New("a bad sector"))),
	} {
		_, err := c.PutStream(t.Context(), input, "/file", fta.PutOptions{})
		must(t, err)
		if r := <-got; !bytes.Equal(r.data, data) || r.end == nil || string(r.end.GetError()) != want {
			t.Errorf("%d of %d bytes, and the end %v, want the error %q", len(r.data), len(data), r.end, want)
		}
	}
}

func TestReportsReachTheWriterAndTheWatch(t *testing.T) {
	warning := &ftapb.Item{Item: &ftapb.Item_Event{Event: wire.FromEvent(fta.Event{Kind: fta.EventWarning, Path: "/a"})}}
	last := &ftapb.Report{Progress: &ftapb.Progress{Files: 2, Bytes: 6}, Items: []*ftapb.Item{dataItem("two"), {}, summaryItem(2)}}
	c := dial(t, startDaemon(t, reply(nil, firstReport, reportOf(dataItem("one"), warning), last)).address)

	var out strings.Builder
	var events []fta.Event
	watch := fta.Watch{Meter: new(fta.Meter), OnEvent: func(e fta.Event) { events = append(events, e) }}
	summary, err := c.Cat(t.Context(), &out, nil, fta.CatOptions{Watch: watch})
	if err != nil || out.String() != "onetwo" || summary.Files != 2 || watch.Meter.Read().Bytes != 6 || len(events) != 1 || events[0].Path != "/a" {
		t.Errorf("%v: output %q, %+v, %+v, events %+v", err, &out, summary, watch.Meter.Read(), events)
	}

	reader, closed := io.Pipe()
	must(t, reader.Close())
	if _, err := c.Cat(t.Context(), closed, nil, fta.CatOptions{}); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("with a writer that fails: %v", err)
	}
}

func TestCancellingInterruptsACallAndStillGetsItsSummary(t *testing.T) {
	var d *fakeDaemon
	d = startDaemon(t, func(stream ftapb.Archive_TransferServer) error {
		if err := reply(nil, firstReport, reportOf(&ftapb.Item{Item: &ftapb.Item_Event{Event: new(ftapb.Event)}}))(stream); err != nil {
			return err
		}
		select {
		case r := <-d.interrupts:
			stopped := fault.Errorf(fault.Unavailable, "call %d: %s", r.GetCall(), r.GetCause())
			return reply(wire.Status(stopped), reportOf(summaryItem(5)))(stream)
		case <-stream.Context().Done():
			return errCutOff
		}
	})
	ctx, cancel := context.WithCancelCause(t.Context())
	defer cancel(nil)
	watch := fta.Watch{OnEvent: func(fta.Event) { cancel(errors.New("signal: hangup")) }}
	summary, err := dial(t, d.address).Get(ctx, nil, "", fta.GetOptions{Watch: watch})
	if !errors.Is(err, fault.Unavailable) || err.Error() != "call 7: signal: hangup" || summary.Files != 5 {
		t.Errorf("%v, %+v", err, summary)
	}
}

func TestCancellingEndsACallThatWaitsForItsTurn(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	busy, next := startDaemon(t, func(stream ftapb.Archive_TransferServer) error {
		cancel()
		<-stream.Context().Done()
		return errCutOff
	}), startDaemon(t, succeed)
	err := dial(t, busy.address, next.address).Snapshot(ctx)
	if !errors.Is(err, fault.Unavailable) || !errors.Is(err, context.Canceled) || next.calls.Load() != 0 {
		t.Errorf("%v, and the next daemon had %d calls", err, next.calls.Load())
	}
}
