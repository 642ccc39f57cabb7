// Package seeded, once imported, makes property tests the same in every run. Flags override it:
// -rapid.seed 0 takes a new seed, and -rapid.checks sets the number of cases.
package seeded

import (
	"flag"

	_ "pgregory.net/rapid" // for its flags
)

func init() {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "1000", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
}
