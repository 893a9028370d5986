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

// Duration is a length of time, written as 90s, 5m, 12h or 7d.
type Duration struct{ time.Duration }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) (err error) {
	spelt, inDays := strings.CutSuffix(strings.TrimSpace(string(text)), "d")
	scale := int64(1)
	if inDays && strings.Trim(spelt, "0123456789.") == "" {
		spelt, scale = spelt+"h", 24
	} else if inDays {
		spelt = ""
	}
	if d.Duration, err = time.ParseDuration(spelt); err != nil || d.Duration <= 0 || int64(d.Duration) > math.MaxInt64/scale {
		return fmt.Errorf("%q is not a length of time, such as 90s, 5m or 7d", text)
	}
	d.Duration = time.Duration(int64(d.Duration) * scale)
	return nil
}

// Set parses a flag.
func (d *Duration) Set(text string) error { return d.UnmarshalText([]byte(text)) }

// Type names the flag's argument in help texts.
func (Duration) Type() string { return "TIME" }
