package main

import (
	"context"
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	mover "nlda/fta"
	"nlda/gpu"
	"nlda/stripe"
)

//go:embed testdata/peer.c
var peerSource []byte

// codec measures what `fta bench codec` does for RS(120,24) on one core, beside ISA-L and OpenSSL.
func (w workspace) codec(name string) error {
	if err := os.WriteFile(w.path("peer.c"), peerSource, 0o644); err != nil {
		return err
	} else if _, err := w.step(false, "cc", "-O2", "-o", "peer", "peer.c", "-lisal", "-lcrypto"); err != nil {
		return err
	}
	const whole = "1048576"
	tiles := []string{"512", "1024", "2048", "4096", "16384", "65536", whole}
	peer := map[string][]float64{}
	var encode []float64
	decode := map[int][]float64{}
	for range *rounds {
		speeds, err := mover.BenchCodec(context.Background(), mover.BenchCodecOptions{
			Codec: gpu.Never, Geometries: []stripe.Geometry{{DataShards: 120, ParityShards: 24, ShardSize: 1 << 20}}, Bytes: 512 << 20, Time: 300 * time.Millisecond,
		})
		if err != nil {
			return err
		}
		encode = append(encode, speeds[0].Encode)
		for lost, rate := range speeds[0].Decode {
			decode[lost] = append(decode[lost], rate)
		}
		c, err := w.step(false, append([]string{"./peer"}, tiles...)...)
		if err != nil {
			return err
		}
		for pair := range slices.Chunk(strings.Fields(string(c.output)), 2) {
			rate, err := strconv.ParseFloat(pair[len(pair)-1], 64)
			if err != nil {
				return err
			}
			peer[pair[0]] = append(peer[pair[0]], rate)
		}
	}
	best := slices.MaxFunc(tiles, func(a, b string) int { return int(median(peer[a]) - median(peer[b])) })
	fmt.Printf("%s, in GB/s: fta seals, codes and checksums at %.2f\n", name, median(encode)/1e9)
	for _, tile := range []string{best, whole} {
		fmt.Printf("  ISA-L and OpenSSL, in tiles of %s bytes: %.2f; fta is %.2f times as fast\n", tile, median(peer[tile])/1e9, median(encode)/median(peer[tile]))
	}
	for _, lost := range []int{0, 1, 4, 24} {
		fmt.Printf("  fta opens, with %d shards to reconstruct, at %.2f\n", lost, median(decode[lost])/1e9)
	}
	recordRatio("seal and code, beside ISA-L and OpenSSL", median(encode)/median(peer[best]))
	return hostShare()
}

// hostShare runs the benchmark of package gpu, which alone can make the codec believe a driver that does nothing.
func hostShare() error {
	cmd := exec.Command("go", "test", "-run=^$", "-bench=HostShare", "-benchtime=20x", "-cpu=1", fmt.Sprint("-count=", *rounds), "nlda/gpu")
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	for _, work := range [][2]string{{"encode", "to encode"}, {"decode", "with 24 shards to reconstruct"}} {
		var shares []float64
		for _, found := range regexp.MustCompile(`([0-9.]+) `+work[0]).FindAllSubmatch(out, -1) {
			share, err := strconv.ParseFloat(string(found[1]), 64)
			if err != nil {
				return err
			}
			shares = append(shares, share)
		}
		if len(shares) == 0 {
			return fmt.Errorf("the benchmark gave no figures:\n%s", out)
		}
		fmt.Printf("  the host's part of the GPU path, %s: %.2f of the CPU codec's processor time, of %.3f\n", work[1], median(shares), shares)
	}
	return nil
}
