// Package figure writes numbers for people, so that the status page and the terminal show them alike.
package figure

import (
	"math"
	"strings"

	"github.com/dustin/go-humanize"
)

// Number groups the thousands, and keeps one decimal below 10. What would round to zero keeps more.
func Number(n float64) string {
	switch {
	case n < 0.1:
		return humanize.Ftoa(math.Round(n*1000) / 1000)
	case n < 10:
		return humanize.Ftoa(math.Round(n*10) / 10)
	}
	return humanize.Comma(int64(math.Round(n)))
}

// Count writes a number of things, given their name in the singular.
func Count(n float64, thing string) string {
	number := Number(n)
	if number == "1" {
		return "1 " + thing
	}
	return number + " " + thing + "s"
}

// Bytes uses the binary units, as the configuration does.
func Bytes(n float64) string { return humanize.IBytes(uint64(max(n, 0))) }

// Seconds writes a time in milliseconds, seconds, minutes or hours.
func Seconds(s float64) string {
	switch {
	case s < 1:
		return Number(s*1000) + " ms"
	case s < 120:
		return Number(s) + " s"
	case s < 7200:
		return Number(s/60) + " min"
	}
	return Number(s/3600) + " h"
}

// ForSetting writes an amount in the unit of a shared limit's setting.
func ForSetting(setting string, n float64) string {
	if strings.Contains(setting, "bytes") {
		return Bytes(n)
	}
	return Number(n)
}
