package flow

import (
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
	"github.com/mqtt-sluice/sluice/quota"
)

// options is everything that looks at each message on some connections only. A flow that has none has no options at all,
// and only then passes runs. The ordinary path finds these features here and nowhere else, so the two paths cannot
// disagree: a feature that is not entered here runs on neither.
type options struct {
	rate          *quota.Rate
	aliases       *outboundAliases // towards a client that takes Topic Aliases
	tracer        tracing.Tracer   // while somebody watches
	optionalRules bool             // the rules may rewrite or stop a message that needs nothing else
}

// copyOptions returns the options, to be changed and given to setOptions.
func (f *Flow) copyOptions() options {
	if f.options == nil {
		return options{}
	}
	return *f.options
}

// setOptions is the one place where the options change.
func (f *Flow) setOptions(o options) {
	f.options = nil
	if o != (options{}) {
		f.options = new(o)
	}
}

// SetOptionalRules says whether any optional rule applies to the flow's messages.
func (f *Flow) SetOptionalRules(apply bool) {
	o := f.copyOptions()
	o.optionalRules = apply
	f.setOptions(o)
}

// HasOptionalRules reports what SetOptionalRules has said.
func (f *Flow) HasOptionalRules() bool { return f.options != nil && f.options.optionalRules }

func (f *Flow) rate() *quota.Rate {
	if f.options == nil {
		return nil
	}
	return f.options.rate
}

func (f *Flow) aliases() *outboundAliases {
	if f.options == nil {
		return nil
	}
	return f.options.aliases
}

func (f *Flow) tracer() tracing.Tracer {
	if f.options == nil {
		return nil
	}
	return f.options.tracer
}
