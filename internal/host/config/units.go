package config

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// Size is a number of bytes, written as 4096, 64KiB or 1.5GB. A bare K, M, G or T is a power of 1,024, as in dd.
// It serves as a config value and as a flag.
type Size int64

// Set parses a size.
func (s *Size) Set(text string) error {
	text = strings.TrimSpace(text)
	if n, err := strconv.ParseUint(strings.ReplaceAll(text, "_", ""), 10, 63); err == nil {
		*s = Size(n)
		return nil
	}
	spelt := text
	if n := len(text); n > 0 && strings.ContainsAny(text[n-1:], "kKmMgGtTpP") {
		spelt += "iB"
	}
	// A comma may mean thousands or a fraction, and a fraction needs a unit.
	n, err := humanize.ParseBytes(spelt)
	if err != nil || n > math.MaxInt64 || strings.Contains(text, ",") || strings.Trim(text, "0123456789.") == "" {
		return fmt.Errorf("%q is not a size, such as 4096, 64KiB or 2GiB", text)
	}
	*s = Size(n)
	return nil
}

// String spells the size exactly, in the largest unit that divides it.
func (s Size) String() string {
	unit := 0
	for ; s != 0 && s%1024 == 0 && unit < 4; unit++ {
		s /= 1024
	}
	return strconv.FormatInt(int64(s), 10) + [...]string{"", "KiB", "MiB", "GiB", "TiB"}[unit]
}

// Type names the flag's argument in help texts.
func (Size) Type() string { return "SIZE" }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Size) UnmarshalText(text []byte) error { return s.Set(string(text)) }

const day = 24 * time.Hour

// longUnits are the units that package time lacks. A month is 30 days and a year 365. A bare m is a minute.
var longUnits = map[string]time.Duration{"d": day, "w": 7 * day, "mo": 30 * day, "y": 365 * day}

// Duration is a length of time, written as 90s, 5m, 12h, 7d, 2w, 6mo or 1y.
type Duration struct{ time.Duration }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) (err error) {
	spelt, scale := strings.TrimSpace(string(text)), int64(1)
	unit := strings.TrimLeft(spelt, "0123456789.")
	if length, isLong := longUnits[unit]; isLong {
		spelt, scale = strings.TrimSuffix(spelt, unit)+"h", int64(length/time.Hour)
	}
	d.Duration, err = time.ParseDuration(spelt)
	if err != nil || d.Duration <= 0 || int64(d.Duration) > math.MaxInt64/scale {
		return fmt.Errorf("%q is not a length of time, such as 90s, 5m, 7d, 2w, 6mo or 1y", text)
	}
	d.Duration = time.Duration(int64(d.Duration) * scale)
	return nil
}

// Set parses a flag.
func (d *Duration) Set(text string) error { return d.UnmarshalText([]byte(text)) }

// Type names the flag's argument in help texts.
func (Duration) Type() string { return "TIME" }
