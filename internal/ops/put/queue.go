package put

import "nlda/internal/core/pack"

// batchQueue has the batches that wait for their commit, in order.
type batchQueue struct {
	// first, unless it is nil, has been received from waiting, and is not yet taken.
	first   *batch
	waiting <-chan *batch
}

// await waits until the queue has a batch. It returns false if the queue is empty for good.
func (q *batchQueue) await() bool {
	if q.first == nil {
		q.first = <-q.waiting
	}
	return q.first != nil
}

// takeWritten waits for the write of the first batch, and takes it. If the write has succeeded, it joins on the next batches whose writes
// have succeeded too, since a commit takes longer than a fast mover needs for a stripe. Together they stay within the limits of one batch.
func (q *batchQueue) takeWritten() (slots []*slot, joined int, err error) {
	<-q.first.written
	slots, joined, err = q.first.slots, 1, q.first.writeErr
	size := q.first.recordBytes
	for q.first = nil; err == nil && len(q.waiting) > 0; q.first = nil {
		q.first = <-q.waiting
		if !q.first.isLive() || len(slots)+len(q.first.slots) > pack.MaxRecords || size+q.first.recordBytes > pack.MaxTrailer {
			break
		}
		slots, joined, size = append(slots, q.first.slots...), joined+1, size+q.first.recordBytes
	}
	return slots, joined, err
}

func (b *batch) isLive() bool {
	select {
	case <-b.written:
		return b.writeErr == nil
	default:
		return false
	}
}
