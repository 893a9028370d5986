package fta_test

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"strings"
	"testing"

	"nlda/fta"
	"nlda/internal/dev/treetest"
)

func putStream(ctx context.Context, a *fta.Archive, dest string) error {
	_, err := a.PutStream(ctx, strings.NewReader("data"), dest, fta.PutOptions{})
	return err
}

func TestALaterAttemptShutsOutOnlyTheEarlierOnes(t *testing.T) {
	ctx, command := t.Context(), []byte("command")
	archive, _, remove := newArchive(ctx)
	defer remove()
	first, err := archive.WithAttempt(ctx, command, 0)
	treetest.Must(t, err)
	second, err := archive.WithAttempt(ctx, command, 1)
	treetest.Must(t, err)

	if err := putStream(ctx, first, "/first"); !errors.Is(err, fta.ErrUnavailable) {
		t.Errorf("the earlier attempt gives %v", err)
	}
	if _, err := archive.Stat(ctx, "/first"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("what the earlier attempt put: %v", err)
	}
	treetest.Must(t, first.Close())
	treetest.Must(t, putStream(ctx, second, "/second"))
	treetest.Must(t, putStream(ctx, archive, "/plain"))
}

// The race detector fails this if Attempt changes anything that a running call reads.
func TestAttemptAffectsOnlyTheCallsThatBeginAfterIt(t *testing.T) {
	ctx, command := t.Context(), []byte("command")
	archive, _, remove := newArchive(ctx)
	defer remove()
	_, err := archive.WithAttempt(ctx, command, 1)
	treetest.Must(t, err)

	from, to := io.Pipe()
	running := make(chan error)
	go func() {
		_, err := archive.PutStream(ctx, from, "/running", fta.PutOptions{})
		running <- errors.Join(err, from.Close())
	}()
	_, err = to.Write([]byte("data")) // which returns once the put has begun
	treetest.Must(t, err)
	treetest.Must(t, archive.Attempt(ctx, command, 0))
	treetest.Must(t, to.Close())

	treetest.Must(t, <-running)
	if err := putStream(ctx, archive, "/later"); !errors.Is(err, fta.ErrUnavailable) {
		t.Errorf("a put in an attempt that has been overtaken gives %v", err)
	}
}
