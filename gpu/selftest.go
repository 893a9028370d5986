package gpu

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"

	"nlda/cryptex"
	"nlda/stripe"
)

// trials returns the layouts of the self-test's stripes. Each has one row, so the CPU rechecks all of it. The first has the
// default width. The second makes the kernel take two passes both to seal and to open, and makes the AES counter go past
// 255.
func trials() []stripe.Layout {
	return []stripe.Layout{
		{DataShards: 120, ParityShards: 24, BlockSize: 4096, Rows: 1},
		{DataShards: 27, ParityShards: 26, BlockSize: 4224, Rows: 1},
	}
}

// selfTest compares the device's results with the CPU's.
func (d *device) selfTest(trials []stripe.Layout) error {
	for _, l := range trials {
		if err := d.roundTrip(l); err != nil {
			return fmt.Errorf("self-test: %w", err)
		}
	}
	return nil
}

// probe runs a self-test that is small enough to follow every stripe, and retires the device if it fails.
func (d *device) probe() {
	small := stripe.Layout{DataShards: 4, ParityShards: 4, BlockSize: 4096, Rows: 1}
	d.retire(d.roundTrip(small))
	// The checks for damage rest on the device's own arithmetic. So damage that comes again is taken for a fault in that.
	if errors.Is(d.failure(), errDamaged) {
		afresh := &device{Device: d.Device, context: d.context, seal: d.seal, open: d.open, fold: d.fold, idle: d.idle}
		if err := afresh.roundTrip(small); errors.Is(err, errDamaged) || errors.Is(err, errWrong) {
			d.retire(errWrong)
		}
	}
}

func (d *device) roundTrip(l stripe.Layout) error {
	ring := cryptex.NewKeyring()
	label := stripe.Label{Archive: ring.Archive(), ID: stripe.NewID(), Key: ring.Current(), Layout: l}
	key, err := label.DeriveKey(ring)
	if err != nil {
		return err
	}
	memory := make([]byte, l.BufferSize())
	_, _ = rand.NewChaCha8([32]byte{}).Read(memory) // which never fails
	b := stripe.NewBuffer(memory, l)

	have, want := make([]stripe.ShardSet, 1), make([]stripe.ShardSet, 1)
	l.Mark(want, 0, l.Capacity())
	for shard := l.ParityShards; shard < l.Shards(); shard++ {
		have[0].Add(shard)
	}
	for _, t := range []task{&encoding{buffer: b, label: label, key: key}, &decoding{b, key, have, want}} {
		plans, err := t.plans()
		if err != nil {
			return err
		}
		j := &job{task: t, device: d, buffer: b, key: key}
		_, _, err = j.run(plans)
		if !j.agreed || d.failure() != nil {
			return cmp.Or(err, d.failure(), errWrong)
		}
	}
	return nil
}
