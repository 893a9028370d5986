package sim

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"nlda/internal/host/config"
)

// Span is a length of time that can be used as a flag. Unlike a time in the config, it can be 0.
type Span time.Duration

// Some spans.
const (
	Microsecond = Span(time.Microsecond)
	Second      = Span(time.Second)
	Hour        = Span(time.Hour)
	Day         = 24 * Hour
	Year        = 365 * Day

	longest = 290 * Year
)

// Seconds returns the span in seconds, the unit that the models use.
func (s Span) Seconds() float64 { return time.Duration(s).Seconds() }

// Set parses a span.
func (s *Span) Set(text string) error {
	text = strings.TrimSpace(text)
	if slices.Contains([]string{"0", "0s", "0m", "0h", "0d", "0y"}, text) {
		*s = 0
		return nil
	}
	number, inYears := strings.CutSuffix(text, "y")
	if years, err := strconv.ParseFloat(number, 64); inYears && err == nil && years*float64(Year) >= 1 && years <= float64(longest/Year) {
		*s = Span(math.Round(years * float64(Year)))
		return nil
	}
	var d config.Duration
	if d.Set(text) != nil {
		return fmt.Errorf("%q is not a length of time up to %v, such as 90s, 6h, 30d or 5y", text, longest)
	}
	*s = Span(d.Duration)
	return nil
}

// String spells the span exactly, in the largest unit that divides it.
func (s Span) String() string {
	if s == 0 {
		return "0"
	}
	for i, unit := range []Span{Year, Day, Hour, 60 * Second} {
		if s%unit == 0 {
			return fmt.Sprintf("%d%c", int64(s/unit), "ydhm"[i])
		}
	}
	return time.Duration(s).String()
}

// Type names the flag's argument in help texts.
func (Span) Type() string { return "TIME" }
