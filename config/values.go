package config

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// foldValue drops case and spaces, which mean nothing in a keyword, a size or a duration.
func foldValue(s string) string { return strings.ToLower(strings.Join(strings.Fields(s), "")) }

// parsed is a setting that keeps its value if the new one is wrong.
func parsed[T any](name string, to *T, parse func(string) (T, error)) setting {
	return setting{name: name, show: func() string { return fmt.Sprint(*to) }, set: func(s string) error {
		v, err := parse(s)
		if err == nil {
			*to = v
		}
		return err
	}}
}

func listOf[T any](name string, to *[]T, parse func(string) (T, error)) setting {
	return setting{name: name, list: true, set: func(s string) error {
		v, err := parse(s)
		if err == nil {
			*to = append(*to, v)
		}
		return err
	}}
}

func verbatim(s string) (string, error) { return s, nil }

func trimmed(s string) (string, error) { return strings.TrimSpace(s), nil }

func text(name string, to *string) setting { return parsed(name, to, trimmed) }

func keyword[T ~string](name string, to *T, words ...string) setting {
	return parsed(name, to, func(s string) (T, error) {
		word := foldValue(s)
		if word == "5.0" { // the specification's own name for MQTT 5
			word = "5"
		}
		if slices.Contains(words, word) {
			return T(word), nil
		}
		return "", fmt.Errorf("%q is not known. %s", s, choices(s, words))
	})
}

func flag(name string, to *bool) setting {
	return parsed(name, to, func(s string) (bool, error) {
		v, err := strconv.ParseBool(foldValue(s))
		if err != nil {
			err = fmt.Errorf("%q is neither true nor false", s)
		}
		return v, err
	})
}

func integer(name string, to *int, least, most int) setting {
	return parsed(name, to, func(s string) (int, error) {
		n, err := strconv.Atoi(strings.TrimSpace(s))
		if err != nil || n < least || n > most {
			err = fmt.Errorf("%q is not a whole number from %d to %d", s, least, most)
		}
		return n, err
	})
}

func perSecond(name string, to *float64) setting { return parsed(name, to, parsePerSecond) }

func parsePerSecond(s string) (float64, error) {
	n, err := strconv.ParseFloat(strings.TrimSpace(s), 64)
	inRange := n == 0 || (n >= 0.001 && n <= 1e9)
	if err != nil || !inRange {
		err = fmt.Errorf("%q is not a number from 0.001 to 1000000000, or 0 for no limit", s)
	}
	return n, err
}

func size[N int | int64](name string, to *N, least, most N) setting {
	s := parsed(name, to, func(s string) (N, error) {
		if strings.Contains(s, ",") {
			return 0, fmt.Errorf("%q has a comma, which could mark decimals or thousands: write \"1.5MiB\" or \"1500kB\"", s)
		}
		n, err := humanize.ParseBytes(foldValue(s))
		number, numberErr := strconv.ParseFloat(foldValue(s), 64)
		fractionWithoutUnit := numberErr == nil && number != math.Trunc(number)
		if err != nil || fractionWithoutUnit {
			return 0, fmt.Errorf("%q is not a size: write bytes as 2048, or with a unit as \"2KiB\", \"2kB\" or \"1.5MiB\"", s)
		}
		if n < uint64(least) || n > uint64(most) {
			return 0, fmt.Errorf("%q is not from %s to %s", s, showSize(least), showSize(most))
		}
		return N(n), nil
	})
	s.show = func() string { return showSize(*to) }
	return s
}

// showSize writes a size in the largest unit that divides it, so that nothing is rounded.
func showSize[N int | int64](n N) string {
	unit := 0
	for ; n != 0 && n%1024 == 0 && unit < 4; unit++ {
		n /= 1024
	}
	return fmt.Sprint(n, [...]string{"B", "KiB", "MiB", "GiB", "TiB"}[unit])
}

const maxDuration = 24 * time.Hour

func duration(name string, to *time.Duration, least, most time.Duration) setting {
	return parsed(name, to, func(s string) (time.Duration, error) {
		d, err := time.ParseDuration(foldValue(s))
		_, numberErr := strconv.ParseFloat(foldValue(s), 64)
		switch {
		case err != nil && numberErr == nil:
			return 0, fmt.Errorf("%s has no unit: write \"%[1]ss\" for seconds or \"%[1]sms\" for milliseconds", foldValue(s))
		case err != nil:
			return 0, fmt.Errorf("%q is not a duration: write it as \"250ms\", \"10s\" or \"1h30m\"", s)
		case d < least || d > most:
			return 0, fmt.Errorf("%q is not from %v to %v", s, least, most)
		}
		return d, nil
	})
}

func nonEmpty(s string) (string, error) {
	s = strings.TrimSpace(s)
	if s == "" {
		return "", errors.New("it is empty")
	}
	return s, nil
}
