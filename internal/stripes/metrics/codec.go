package metrics

import (
	"sync"

	"nlda/cryptex"
	"nlda/gpu"
	"nlda/stripe"
)

// Codec returns a codec that measures c.
func (r *Recorder) Codec(c *gpu.Codec) stripe.Codec {
	if r == nil {
		return c
	}
	r.codec.Store(c)
	return &codec{Codec: c, recorder: r}
}

// BareCodec is the inverse of Codec.
func BareCodec(c stripe.Codec) stripe.Codec {
	if measured, is := c.(*codec); is {
		return measured.Codec
	}
	return c
}

type codec struct {
	*gpu.Codec
	recorder *Recorder

	mu      sync.Mutex
	counted gpu.Status
}

func (c *codec) Encode(b *stripe.Buffer, label stripe.Label, key *cryptex.StripeKey) error {
	defer c.count()
	defer c.recorder.Clock(Encode).Enter().Leave()
	return c.Codec.Encode(b, label, key)
}

func (c *codec) Decode(b *stripe.Buffer, key *cryptex.StripeKey, have, want []stripe.ShardSet) ([]int, error) {
	defer c.count()
	defer c.recorder.Clock(Decode).Enter().Leave()
	return c.Codec.Decode(b, key, have, want)
}

// count adds to the recorder what the codec has counted since the last call. The codec's own counts cannot be exported directly,
// since they restart when the archive is reopened.
func (c *codec) count() {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.Status()
	c.recorder.gpuStripes.WithLabelValues().Add(float64(now.Stripes - c.counted.Stripes))
	c.recorder.gpuFallbacks.WithLabelValues().Add(float64(now.Fallbacks - c.counted.Fallbacks))
	c.counted = now
}

func (r *Recorder) gpuStates() map[string]float64 {
	states := map[string]float64{"working": 0, "failed": 0, "doubted": 0}
	if c := r.codec.Load(); c != nil {
		for _, device := range c.Status().Devices {
			switch {
			case device.Doubt != nil:
				states["doubted"]++
			case device.Failure != nil:
				states["failed"]++
			default:
				states["working"]++
			}
		}
	}
	return states
}
