package report

import "sync/atomic"

// Meter shows how far a call has come. It can be read from any goroutine.
type Meter struct {
	files, bytes, total atomic.Int64
	sized               atomic.Bool
}

// Progress is one reading of a Meter.
type Progress struct {
	Files, Bytes int64 // a call that works on stripes counts those as files
	// TotalBytes is an estimate of what Bytes will come to, or -1 while there is none.
	TotalBytes int64
}

// Read returns the progress so far.
func (m *Meter) Read() Progress {
	p := Progress{Files: m.files.Load(), Bytes: m.bytes.Load(), TotalBytes: -1}
	if m.sized.Load() {
		p.TotalBytes = max(m.total.Load(), p.Bytes)
	}
	return p
}

// Set makes the meter show a reading that was taken from another meter, as when the call runs in another process.
func (m *Meter) Set(p Progress) {
	m.files.Store(p.Files)
	m.bytes.Store(p.Bytes)
	m.total.Store(p.TotalBytes)
	m.sized.Store(p.TotalBytes >= 0)
}

// MeterWriter advances a Meter. It is a type of its own so that the public Meter has only the methods that callers need.
type MeterWriter struct{ meter *Meter }

// WriterOf returns the writer of a meter.
func WriterOf(m *Meter) MeterWriter { return MeterWriter{m} }

// AddFiles counts files, or stripes, as done.
func (w MeterWriter) AddFiles(n int64) { w.meter.files.Add(n) }

// AddBytes counts bytes as done.
func (w MeterWriter) AddBytes(n int64) { w.meter.bytes.Add(n) }

// AdjustTotal changes the estimate of the total by some bytes, which may be negative.
func (w MeterWriter) AdjustTotal(bytes int64) { w.meter.total.Add(bytes) }

// PublishTotal is AdjustTotal for the last part of the estimate. Readings show the total from then on.
func (w MeterWriter) PublishTotal(bytes int64) {
	w.AdjustTotal(bytes)
	w.meter.sized.Store(true)
}
