package put

import (
	"errors"
	"slices"
	"testing"

	"nlda/internal/core/pack"
)

func TestWhichBatchesAreJoined(t *testing.T) {
	written := func(slots, recordBytes int, err error) *batch {
		b := &batch{slots: make([]*slot, slots), recordBytes: recordBytes, written: make(chan struct{}), writeErr: err}
		close(b.written)
		return b
	}
	small, failed := written(1, 1, nil), written(1, 1, errors.New("no disk"))
	manyFiles, longNames := written(pack.MaxRecords/2, 1, nil), written(1, pack.MaxTrailer/2, nil)
	for name, c := range map[string]struct {
		batches []*batch
		want    []int // negative for a failure
	}{
		"all":              {[]*batch{small, small, small}, []int{3}},
		"none to a failed": {[]*batch{small, small, failed, small}, []int{2, -1, 1}},
		"up to the files":  {[]*batch{manyFiles, manyFiles, small, manyFiles}, []int{2, 2}},
		"up to the bytes":  {[]*batch{longNames, longNames, small, longNames}, []int{2, 2}},
	} {
		waiting, left := make(chan *batch, len(c.batches)), 0
		for _, b := range c.batches {
			waiting <- b
			left += len(b.slots)
		}
		close(waiting)
		var got []int
		for queue := (batchQueue{waiting: waiting}); queue.await(); {
			slots, joined, err := queue.takeWritten()
			left -= len(slots)
			if err != nil {
				joined = -joined
			}
			got = append(got, joined)
		}
		if !slices.Equal(got, c.want) || left != 0 {
			t.Errorf("%s: joined %v, want %v; %d slots are left over", name, got, c.want, left)
		}
	}

	waiting := make(chan *batch, 1)
	waiting <- &batch{written: make(chan struct{})}
	queue := batchQueue{small, waiting}
	if _, joined, _ := queue.takeWritten(); joined != 1 || queue.first == nil {
		t.Errorf("a batch that is still being written was joined on, or dropped")
	}
}
