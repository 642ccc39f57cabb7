package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"

	"github.com/mqtt-sluice/sluice/policy"
)

// home is a block, and some of what may be written in it.
type home struct {
	path  []string // the types of the blocks around it, and its own
	names []string
}

// homes lists the settings and blocks that people write in the wrong place.
func homes() []home {
	var p policy.Policy
	_, toBroker := directionSettings(&p, "to_broker")
	_, toClient := directionSettings(&p, "to_client")
	return []home{
		{[]string{"log"}, []string{"level", "format"}},
		{[]string{"admin"}, []string{"token", "pprof"}},
		{[]string{"cluster"}, []string{"redis", "prefix"}},
		{[]string{"upstream"}, []string{"addresses", "max_inflight", "adaptive", "auto_backpressure"}},
		{[]string{"upstream", "auto_backpressure"}, []string{"min_rate", "patience"}},
		{[]string{"upstream", "adaptive"}, []string{"target_latency", "min_inflight"}},
		{[]string{"upstream", "tls"}, []string{"ca_file", "cert_file", "key_file", "server_name", "insecure_skip_verify", "legacy", "alpn"}},
		{[]string{"listener", "tls"}, []string{"cert_file", "key_file", "client_ca_file", "crl_file", "legacy"}},
		{[]string{"listener", "websocket"}, []string{"path", "origins", "forwarded_for"}},
		{[]string{"listener", "proxy_protocol"}, []string{"trusted"}},
		{[]string{"policy"}, slices.Concat(settingNames(policySettings(&p)), policyBlocks)},
		{[]string{"policy", "to_broker"}, settingNames(toBroker)},
		{[]string{"policy", "to_client"}, settingNames(toClient)},
		{[]string{"policy", "match"}, settingNames(matchSettings(&p.Match))},
		{[]string{"policy", "backpressure"}, []string{"messages", "bytes", "give_up_after", "topics"}},
		{[]string{"policy", "flapping"}, []string{"connects", "per", "pause"}},
	}
}

// explainUnknown adds to HCL's error about an unknown name in a block where that name belongs, or else what the block takes.
func (l *loader) explainUnknown(problem *hcl.Diagnostic, blockType string, settings []setting) {
	isBlock := problem.Summary == "Unsupported block type"
	if !isBlock && problem.Summary != "Unsupported argument" && problem.Summary != "Extraneous JSON object property" {
		return
	}
	name := strings.Trim(string(problem.Subject.SliceBytes([]byte(l.texts[problem.Subject.Filename]))), `"`)
	inside, elsewhere := placesOf(name, blockType, isBlock)
	complaint, _, hasGuess := strings.Cut(problem.Detail, " Did you mean")
	switch {
	case len(inside) > 0:
		problem.Detail = complaint + " It goes in a block within this one:\n" + strings.Join(inside, "\nor\n")
	case hasGuess:
	case len(elsewhere) > 0:
		problem.Detail += " It goes in another block:\n" + strings.Join(elsewhere, "\nor\n")
	case strings.Contains(name, "."):
		problem.Detail += ` Nest objects in place of the dots, as in "log": {"level": "debug"}.`
	case !isBlock:
		problem.Detail += " The settings here are " + strings.Join(settingNames(settings), ", ") + "."
	}
}

// placesOf shows a name in each of its homes: those that lie within a block of the given type, and the others.
func placesOf(name, blockType string, isBlock bool) (inside, elsewhere []string) {
	for _, h := range homes() {
		own := h.path[len(h.path)-1]
		// This also finds log_level, which is the block's type and the setting in one word.
		short := strings.TrimPrefix(name, own+"_")
		if !slices.Contains(h.names, short) {
			continue
		}
		item := short + " = …"
		if isBlock {
			item = short + " { … }"
		}
		if len(h.path) == 2 && h.path[0] == blockType {
			inside = append(inside, showNested(h.path[1:], item))
		} else {
			elsewhere = append(elsewhere, showNested(withNames(h.path), item))
		}
	}
	return inside, elsewhere
}

func takesName(blockType string) bool { return slices.Contains(topBlocks, blockType+" NAME") }

// withNames turns a path of block types into headers, with a placeholder for the name that the first may need.
func withNames(path []string) []string {
	headers := slices.Clone(path)
	if takesName(path[0]) {
		headers[0] += ` "NAME"`
	}
	return headers
}

// showNested writes an item within blocks, the outermost first.
func showNested(headers []string, item string) string {
	for _, header := range slices.Backward(headers) {
		item = fmt.Sprintf("%s {\n  %s\n}", header, strings.ReplaceAll(item, "\n", "\n  "))
	}
	return item
}
