package client

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/ops/vfs"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

const alphabet = "abcdefghijklmnopqrstuvwxyz"

// serveAlphabet answers a Trail, and a ReadRange of a file that has the alphabet. end gets the length that a read asks for, and returns
// how much of it to send, and the status.
func serveAlphabet(end func(length int64) (int64, error)) script {
	return func(stream ftapb.Archive_TransferServer) error {
		var r ftapb.RangeRequest // the path of a Trail has the number of its ticket
		if err := stream.RecvMsg(&r); err != nil {
			return err
		} else if string(r.GetTicket()) == "/" {
			return reply(nil, firstReport, reportOf(&ftapb.Item{Item: &ftapb.Item_Opened{Opened: wire.FromOpened(vfs.Opened{Trail: vfs.Trail{{Path: "/"}}})}}))(stream)
		}
		length, status := end(r.GetLength())
		return reply(status, firstReport, reportOf(dataItem(alphabet[r.GetOffset():][:length])))(stream)
	}
}

func whole(length int64) (int64, error) { return length, nil }

func dialPool(t *testing.T, daemons ...*fakeDaemon) *Pool {
	var opts Options
	for _, d := range daemons {
		opts.Servers = append(opts.Servers, d.address)
	}
	p, err := DialPool(t.Context(), opts)
	must(t, err)
	t.Cleanup(func() { must(t, p.Close()) })
	return p
}

func readAlphabet(t *testing.T, p *Pool) (string, error) {
	var got bytes.Buffer
	_, err := p.ReadRange(t.Context(), &got, vfs.Range{Offset: 2, Length: 20}, fta.Watch{})
	return got.String(), err
}

func TestAReadGoesOnWhereItsDaemonWasLost(t *testing.T) {
	for _, sent := range []int64{0, 7, 20} {
		for _, status := range []error{errCutOff, errDraining, wire.Status(fault.Errorf(fault.Unavailable, "this host has lost Ceph"))} {
			first := startDaemon(t, serveAlphabet(func(int64) (int64, error) { return sent, status }))
			p := dialPool(t, first, startDaemon(t, serveAlphabet(whole)))
			var reads sync.WaitGroup
			for round := range 2 {
				before := first.calls.Load()
				for range 40 {
					reads.Go(func() {
						if got, err := readAlphabet(t, p); got != alphabet[2:22] || err != nil {
							t.Errorf("after %d bytes and %v: %q, %v", sent, status, got, err)
						}
					})
				}
				reads.Wait()
				if round == 1 && first.calls.Load() != before {
					t.Error("the pool has gone back to the lost daemon")
				}
			}
		}
	}
}

func TestAReadWaitsForABusyOrAbsentDaemonButNotForDisks(t *testing.T) {
	down := fault.Errorf(fault.Unavailable, "too many disks are down")
	for status, wanted := range map[error]error{
		errCutOff: nil, wire.Status(fault.Mark(wire.ErrBusy, fault.Unavailable)): nil, wire.Status(down): fault.Unavailable,
	} {
		var tries atomic.Int32
		p := dialPool(t, startDaemon(t, serveAlphabet(func(length int64) (int64, error) {
			if tries.Add(1) <= 3 {
				return 1, status
			}
			return length, nil
		})))
		if got, err := readAlphabet(t, p); !errors.Is(err, wanted) || err == nil && got != alphabet[2:22] {
			t.Errorf("%v: %q, %v", status, got, err)
		}
	}
}

func TestAnAnswerOfTheWrongLengthIsAnError(t *testing.T) {
	for _, more := range []int64{-1, 1} {
		p := dialPool(t, startDaemon(t, serveAlphabet(func(length int64) (int64, error) { return length + more, nil })))
		if got, err := readAlphabet(t, p); err == nil || errors.Is(err, io.EOF) {
			t.Errorf("%q, %v", got, err)
		}
	}
}

func TestAPoolPassesOverRelease1(t *testing.T) {
	old := startRevision(t, 0, succeed)
	if _, err := DialPool(t.Context(), Options{Servers: []string{old.address}}); !errors.Is(err, fault.Invalid) || !strings.Contains(err.Error(), "older release") {
		t.Errorf("with only that: %v", err)
	}
	if got, err := readAlphabet(t, dialPool(t, old, startDaemon(t, serveAlphabet(whole)))); got != alphabet[2:22] || old.calls.Load() != 0 {
		t.Errorf("%q, %v", got, err)
	}
}
