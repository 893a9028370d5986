// Package sim holds what the simulators in its subpackages share: checks of their parameters, seeded randomness and a model
// cluster. The simulators do no I/O and need no archive. Their errors name a parameter by its flag in `fta sim`.
package sim

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"strconv"

	"nlda/internal/base/fault"
	"nlda/internal/store"
	"nlda/stripe"
)

// Within returns an error unless value lies between least and most, inclusive. NaN is always refused.
func Within[T int | float64 | ~int64](flag string, value, least, most T) error {
	if value >= least && value <= most {
		return nil
	}
	return Invalid("--%s is %v: it must be from %v to %v", flag, value, least, most)
}

// FirstError returns the first error among the results of some checks. All of the checks have run by then, so none may
// rely on an earlier one having passed.
func FirstError(results ...error) error { return cmp.Or(results...) }

// Invalid returns the error for an invalid parameter.
func Invalid(format string, args ...any) error { return fault.Errorf(fault.Invalid, format, args...) }

// Rand returns the random stream for a seed, a purpose and a number. The streams are independent. Each piece of work uses
// its own, so that a result does not depend on how many cores share the work.
func Rand(seed uint64, purpose byte, n int) *rand.Rand {
	key := binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, seed), uint64(n))
	var padded [32]byte
	copy(padded[:], append(key, purpose))
	mixer := rand.NewChaCha8(padded)
	return rand.New(rand.NewPCG(mixer.Uint64(), mixer.Uint64()))
}

// CheckWidth returns an error unless a stripe can have the given numbers of data and parity shards.
func CheckWidth(data, parity int) error {
	if err := FirstError(Within("data-shards", data, 1, stripe.MaxShards-1), Within("parity-shards", parity, 1, stripe.MaxShards-1)); err != nil {
		return err
	}
	if data+parity > stripe.MaxShards {
		return Invalid("--data-shards %d and --parity-shards %d: the limit is %d in all", data, parity, stripe.MaxShards)
	}
	return nil
}

// Cluster returns equal disks, all up. The id of each is its index, and its host is that modulo the number of hosts.
func Cluster(disks, hosts int) []store.Disk {
	all := make([]store.Disk, disks)
	for i := range all {
		all[i] = store.Disk{ID: store.DiskID(strconv.Itoa(i)), Host: strconv.Itoa(i % hosts), Weight: 1, State: store.Up}
	}
	return all
}
