package topic

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// CheckFilter checks a filter by the rules of MQTT. One that breaks them would match nothing.
func CheckFilter(s string) error {
	if s == "" || strings.ContainsRune(s, 0) || !utf8.ValidString(s) {
		return fmt.Errorf("%q is not a topic filter: write one such as \"site/#\"", s)
	}
	levels := strings.Split(s, "/")
	if levels[0] == "$share" && (len(levels) < 3 || levels[1] == "") {
		return fmt.Errorf("%q lacks a part: a shared subscription is \"$share/GROUP/FILTER\"", s)
	}
	for i, level := range levels {
		switch {
		case level == "*":
			return fmt.Errorf("%q has a *, which MQTT takes literally: write + for one level, or # for all below", s)
		case level == "#" && i < len(levels)-1:
			return fmt.Errorf("%q has a # before its end: write + for one level", s)
		case len(level) > 1 && strings.ContainsAny(level, "+#"):
			return fmt.Errorf("%q has a wildcard that is not a whole level: write \"site/+/power\" or \"site/#\", and several filters as a list", s)
		}
	}
	return nil
}
