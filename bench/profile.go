package main

import (
	"fmt"
	"os/exec"
	"slices"
	"sync"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// profileFile is where go build looks for a profile of the command, from the root of the repository.
const profileFile = "cmd/sluice/default.pgo"

// profile records sluice's CPU profile under each workload that is about CPU, and merges them for profile-guided optimisation.
func (b *bench) profile() {
	pinned := b.pin()
	var files []string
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
		files = append(files, mqtttest.WriteFile(b, w.name+".pprof", "%s", recorded))
	}
	merge := exec.Command("go", slices.Concat([]string{"tool", "pprof", "-proto", "-output", profileFile}, files)...)
	out, err := merge.CombinedOutput()
	if err != nil {
		b.Fatalf("merging the profiles: %v\n%s", err, out)
	}
	fmt.Println("wrote", profileFile)
}

// observe starts what a load does with sluice while it plays, and returns the wait for that to end.
func (l load) observe(s *mqtttest.Sluice) (wait func()) {
	var observer sync.WaitGroup
	if l.meanwhile != nil {
		observer.Go(func() { l.meanwhile(s) })
	}
	return observer.Wait
}
