package config

import (
	"time"

	"github.com/hashicorp/hcl/v2"

	"github.com/mqtt-sluice/sluice/policy"
)

func flappingSettings(f *policy.Flapping, enabled *bool) []setting {
	return []setting{
		flag("enabled", enabled),
		integer("connects", &f.Connects, 1, 10_000),
		duration("per", &f.Per, time.Millisecond, maxDuration),
		duration("pause", &f.Pause, time.Millisecond, maxDuration),
	}
}

// flapping decodes a policy's flapping block over what the policy has inherited.
func (l *loader) flapping(block *hcl.Block, p *policy.Policy) section {
	f := policy.DefaultFlapping()
	if p.Flapping != nil {
		f = *p.Flapping
	}
	enabled := true
	s := l.decode(block, flappingSettings(&f, &enabled))
	p.Flapping = &f
	if !enabled {
		p.Flapping = nil
		l.warnIfDisabled(s)
	}
	return s
}

func explainFlapping(p *policy.Policy) []setting {
	enabled := p.Flapping != nil
	if !enabled {
		return []setting{flag("enabled", &enabled)}
	}
	return flappingSettings(p.Flapping, &enabled)
}
