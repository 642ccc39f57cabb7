package session_test

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/handshake"
)

func (r *rig) Dial(why handshake.Dial) {
	r.dialled = true
	r.called([]string{"dial", "redial", "redial-if-legacy", "redial-if-3.1"}[why])
}

func (r *rig) Newest() codec.Version {
	switch r.cfg.Upstreams[0].Protocol {
	case config.Protocol31:
		return codec.V31
	case config.Protocol311:
		return codec.V311
	}
	return codec.V5
}

func (r *rig) Learn(v codec.Version) { r.called("learn " + v.String()) }
func (r *rig) Infer(v codec.Version) { r.called("infer " + v.String()) }
