package client

import (
	"errors"
	"testing"

	"nlda/fta"
	"nlda/internal/service/wire"
)

func TestAnOldDaemonIsNotSentWhatItWouldIgnore(t *testing.T) {
	old, current, paths := startRevision(t, 0, succeed), startRevision(t, wire.Revision, succeed), []string{"/a[1]"}
	c := dial(t, old.address)
	_, removeErr := c.Remove(t.Context(), paths, fta.RemoveOptions{NoGlob: true})
	_, verifyErr := c.Verify(t.Context(), paths, fta.VerifyOptions{MinMargin: new(0)})
	if !errors.Is(removeErr, fta.ErrInvalid) || !errors.Is(verifyErr, fta.ErrInvalid) || old.calls.Load() != 0 {
		t.Fatalf("%v; %v; %d calls", removeErr, verifyErr, old.calls.Load())
	}

	warned := false
	watch := fta.Watch{OnEvent: func(e fta.Event) { warned = e.Kind == fta.EventWarning }}
	if _, err := c.Verify(t.Context(), paths, fta.VerifyOptions{Watch: watch, Against: t.TempDir()}); err != nil || !warned {
		t.Errorf("a verify that release 1 knows: %v, warned: %v", err, warned)
	}

	_, err := dial(t, old.address, current.address).Remove(t.Context(), paths, fta.RemoveOptions{NoGlob: true})
	if err != nil || old.calls.Load() != 1 || current.calls.Load() != 1 {
		t.Errorf("with a newer daemon next: %v, %d and %d calls", err, old.calls.Load(), current.calls.Load())
	}
}
