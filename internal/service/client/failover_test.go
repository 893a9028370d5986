package client

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

func TestDialTakesTheFirstDaemonThatAcceptsIt(t *testing.T) {
	denying, draining, first, second := startDaemon(t, succeed), startDaemon(t, succeed), startDaemon(t, succeed), startDaemon(t, succeed)
	denying.refusal.Store(new(wire.Status(fault.Denied)))
	draining.refusal.Store(&errDraining)
	absent := first.address + ".absent"

	opts := Options{Servers: []string{absent, denying.address, draining.address, first.address, second.address}, As: new(uint32(42)), Umask: new(uint32(0o27))}
	must(t, dialWith(t, opts).Snapshot(t.Context()))
	dir, err := os.Getwd()
	must(t, err)
	if login := first.lastLogin.Load(); login.GetAsUid() != 42 || login.GetUmask() != 0o27 || string(login.GetDirectory()) != dir {
		t.Errorf("the login: %v", login)
	}
	if first.calls.Load() != 1 || second.lastLogin.Load() != nil {
		t.Errorf("the first good daemon had %d calls, and the second the login %v", first.calls.Load(), second.lastLogin.Load())
	}

	for _, c := range []struct {
		servers []string
		want    error
	}{
		{[]string{denying.address}, fault.Denied},
		{[]string{denying.address, absent}, fault.Unavailable}, // trying again later may help
		{[]string{first.address, "no address"}, fault.Invalid},
	} {
		_, err := Dial(t.Context(), Options{Servers: c.servers})
		if fault.KindOf(err) != fault.KindOf(c.want) || !strings.Contains(err.Error(), c.servers[len(c.servers)-1]) {
			t.Errorf("%v: %v", c.servers, err)
		}
	}
}

// callByName calls a method of a client. Its arguments are empty values, and functions that do nothing.
func callByName(t *testing.T, c *Client, name string) error {
	method := reflect.ValueOf(c).MethodByName(name)
	args := []reflect.Value{reflect.ValueOf(t.Context())}
	for i := 1; i < method.Type().NumIn(); i++ {
		switch kind := method.Type().In(i); {
		case method.Type().IsVariadic() && i == method.Type().NumIn()-1:
		case kind == reflect.TypeFor[io.Reader]():
			args = append(args, reflect.ValueOf(strings.NewReader("")))
		case kind == reflect.TypeFor[io.Writer]():
			args = append(args, reflect.ValueOf(io.Discard))
		case kind.Kind() == reflect.Func:
			args = append(args, reflect.MakeFunc(kind, func([]reflect.Value) (results []reflect.Value) {
				for out := range kind.Outs() {
					results = append(results, reflect.Zero(out))
				}
				return results
			}))
		default:
			args = append(args, reflect.Zero(kind))
		}
	}
	results := method.Call(args)
	err, _ := results[len(results)-1].Interface().(error)
	return err
}

func TestWhichCallsMoveOnToTheNextDaemon(t *testing.T) {
	// Each failure is less safe to try again than the one before it.
	failures := []struct {
		name   string
		daemon *fakeDaemon
		// lastSafeFor are the methods that move on after this failure, but not after any further down.
		lastSafeFor string
	}{
		{"refused", startDaemon(t, reply(errDraining)), "Move Remove Undelete Chmod Chown Collect SetTerms ReturnDisks"},
		{"lost before its first report", startDaemon(t, reply(errCutOff)), "PutStream"},
		{
			"stopped before any output", startDaemon(t, reply(errDraining, firstReport)),
			"Cat Sum List ListTrash ListTerms Usage Jobs Keys Repair DrainDisks Scrub Check RestartCheck MendCatalog",
		},
		{
			"lost after some output", startDaemon(t, reply(errCutOff, firstReport, reportOf(dataItem("x")))),
			"Put Get Verify Submit Stat Status FreshStatus Mkdir Job WaitJob CancelJob Snapshot CheckDirectory CheckStop BeginOutage EndOutage",
		},
	}
	lastSafe := map[string]int{}
	for i, failure := range failures {
		for name := range strings.FieldsSeq(failure.lastSafeFor) {
			lastSafe[name] = i
		}
	}
	next := startDaemon(t, succeed)
	for method := range reflect.TypeFor[*Client]().Methods() {
		last, listed := lastSafe[method.Name]
		if !listed {
			if method.Name != "Close" && method.Name != "Slurm" && method.Name != "IsRelease1" {
				t.Errorf("this test does not say when %s may be tried again", method.Name)
			}
			continue
		}
		for i, failure := range failures {
			c := dial(t, failure.daemon.address, next.address)
			err := callByName(t, c, method.Name)
			must(t, c.Close())
			if calls := next.calls.Swap(0); i <= last && (calls != 1 || err != nil) || i > last && (calls != 0 || !errors.Is(err, fault.Unavailable)) {
				t.Errorf("%s, %s: the next daemon had %d calls, and the error is %v", method.Name, failure.name, calls, err)
			}
		}
	}
}

func TestEachDaemonIsTriedOnce(t *testing.T) {
	first, second := startDaemon(t, reply(errDraining)), startDaemon(t, reply(errCutOff, firstReport))
	third, failovers := startDaemon(t, reply(errCutOff, firstReport)), 0
	c := dialWith(t, Options{Servers: []string{first.address, second.address, third.address}, OnFailover: func(error) { failovers++ }})
	err := c.Snapshot(t.Context())
	if !errors.Is(err, fault.Unavailable) || first.calls.Load() != 1 || second.calls.Load() != 1 || third.calls.Load() != 1 {
		t.Errorf("%v, after %d, %d and %d calls", err, first.calls.Load(), second.calls.Load(), third.calls.Load())
	}
	if failovers != 1 { // the first daemon had not begun the call, and the third had no successor
		t.Errorf("%d failovers were reported", failovers)
	}
}

func TestADaemonsOwnErrorKeepsItsKindAndIsFinal(t *testing.T) {
	next := startDaemon(t, succeed)
	for _, kind := range []error{fault.Lost, fault.Denied, fault.Unavailable, fault.Invalid, fault.Partial, fs.ErrNotExist, io.ErrNoProgress} {
		sent := fault.Errorf(kind, "about /\xff")
		failing := startDaemon(t, reply(wire.Status(sent), firstReport, reportOf(summaryItem(3))))
		summary, err := dial(t, failing.address, next.address).Get(t.Context(), nil, "", fta.GetOptions{})
		if fault.KindOf(err) != fault.KindOf(sent) || err.Error() != sent.Error() || summary.Files != 3 || next.calls.Load() != 0 {
			t.Errorf("%v: got %v and %+v, and the next daemon had %d calls", kind, err, summary, next.calls.Load())
		}
	}
}

func TestSilenceIsNotSuccess(t *testing.T) {
	if err := dial(t, startDaemon(t, reply(nil)).address).Snapshot(t.Context()); !errors.Is(err, fault.Unavailable) {
		t.Errorf("a call that ends without a report: %v", err)
	}
	if _, err := dial(t, startDaemon(t, reply(nil, firstReport)).address).WaitJob(t.Context(), "id", fta.WaitOptions{}); err == nil {
		t.Error("a wait that ends without the job's outcome has succeeded")
	}
}

func TestAWaitForAJobOutlastsARestartOfItsOnlyDaemon(t *testing.T) {
	var d *fakeDaemon
	called := make(chan struct{})
	d = startDaemon(t, func(stream ftapb.Archive_TransferServer) error {
		if d.calls.Load() > 1 {
			return succeed(stream)
		}
		d.refusal.Store(&errDraining)
		close(called)
		return errCutOff
	})
	c := dial(t, d.address)
	go func() { // the daemon is back once it has refused a login
		for <-called; d.logins.Load() < 2 && t.Context().Err() == nil; {
			time.Sleep(time.Millisecond)
		}
		d.refusal.Store(nil)
	}()
	if job, err := c.WaitJob(t.Context(), "id", fta.WaitOptions{}); err != nil || job.Ended.IsZero() {
		t.Errorf("%+v, %v", job, err)
	}
}
