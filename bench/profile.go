package main

import (
	"bytes"
	"fmt"
	"os"
	"sync"

	"github.com/google/pprof/profile"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// profileFile is where go build looks for a profile of the command, from the root of the repository.
const profileFile = "cmd/sluice/default.pgo"

// recordProfile records sluice's CPU profile under each workload that is about CPU, and merges them for profile-guided optimisation.
func (b *bench) recordProfile() {
	pinned := b.pin()
	var profiles []*profile.Profile
	for _, w := range workloads {
		if w.measure.name != cpu.name {
			continue
		}
		var recorded string
		w.admin = "pprof = true"
		w.meanwhile = func(s *mqtttest.Sluice) {
			recorded = s.Get(fmt.Sprintf("/debug/pprof/profile?seconds=%.0f", b.length.Seconds()))
		}
		b.measure(pinned, "sluice", w.load)
		parsed, err := profile.ParseData([]byte(recorded))
		mqtttest.Check(b, err)
		profiles = append(profiles, parsed)
	}
	merged, err := profile.Merge(profiles)
	mqtttest.Check(b, err)
	removePaths(merged)
	var out bytes.Buffer
	mqtttest.Check(b, merged.Write(&out))
	mqtttest.Check(b, os.WriteFile(profileFile, out.Bytes(), 0o644))
	fmt.Println("wrote", profileFile)
}

// removePaths takes out what a profile says of the machine that made it. The compiler goes by functions' names and lines.
func removePaths(p *profile.Profile) {
	for _, function := range p.Function {
		function.Filename = ""
	}
	for _, mapping := range p.Mapping {
		mapping.File = ""
	}
}

// observe starts what a load does with sluice while it plays, and returns the wait for that to end.
func (l load) observe(s *mqtttest.Sluice) (wait func()) {
	var observer sync.WaitGroup
	if l.meanwhile != nil {
		observer.Go(func() { l.meanwhile(s) })
	}
	return observer.Wait
}
