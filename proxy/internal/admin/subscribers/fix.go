package subscribers

import (
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/quote"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const (
	// listedMembers is how many members of a group a fix names.
	listedMembers = 16
	// safeLimit is a lag that fits in a short queue, such as that of Mosquitto 1.x.
	safeLimit = 100
	// longestWait is the largest give_up_after that a configuration may have.
	longestWait = 24 * time.Hour
)

// fixer writes what an operator can paste. Each method returns the sentences that lead up to a fix, and the fix.
type fixer struct {
	status *stats.Status
	named  []string // the policies that its fixes add
}

// protect gives a backpressure block to a subscriber that has none.
func (f *fixer) protect(s *stats.Subscriber) (advice, fix string) {
	ids := []string{s.Name}
	if s.IsGroup {
		ids = slices.Sorted(slices.Values(s.Members))
		advice = "Every member needs backpressure. "
	}
	if len(ids) == 0 || ids[0] == "" {
		return advice + "There is no client identifier to name here. Match the subscriber in a policy, by its username for example, and add this to it:",
			"backpressure {}"
	}
	if len(ids) > listedMembers {
		advice += fmt.Sprintf("Only %d of the %d are named here, so add the rest, or use a * for the part that differs. ", listedMembers, len(ids))
		ids = ids[:listedMembers]
	}
	var globs []string
	for _, id := range ids {
		globs = append(globs, globFor(id))
	}
	if strings.Contains(strings.Join(globs, ""), "*") {
		advice += "A * below stands for any text, so check that it fits no other client. "
	}
	advice += "To make publishers wait for it at any speed, "
	if f.status.FromFlags {
		return advice + "restart sluice with this added:", flags(globs)
	}
	return advice + f.placement(s), f.policyBlock(globs)
}

// placement says where a new policy goes. The first policy that matches wins, and it inherits only from the default.
func (f *fixer) placement(s *stats.Subscriber) string {
	isMatched := slices.ContainsFunc(f.status.Policies.Matched, func(p *policy.Policy) bool { return p.Name == s.Policy })
	if isMatched {
		return fmt.Sprintf("put this before policy %q, and copy that policy's other settings into it:", s.Policy)
	}
	return "add this to the configuration:"
}

func flags(globs []string) string {
	var words []string
	for _, glob := range globs {
		words = append(words, "--backpressure", quote.Shell(glob))
	}
	return strings.Join(words, " ")
}

func (f *fixer) policyBlock(globs []string) string {
	var literals []string
	for _, glob := range globs {
		literal := quote.HCL(glob)
		looksMistyped := len(config.CheckGlobFlag("", glob, true)) > 0
		if looksMistyped {
			literal = "verbatim(" + literal + ")"
		}
		literals = append(literals, literal)
	}
	lines := []string{fmt.Sprintf("policy %q {", f.newName()), "  match { client_id = [" + strings.Join(literals, ", ") + "] }"}
	// The new policy would inherit these.
	if inherited := f.status.Policies.Default; inherited != nil {
		if inherited.Mode == policy.Observe {
			lines = append(lines, `  mode = "enforce"`)
		}
		if inherited.Deny {
			lines = append(lines, "  deny = false")
		}
	}
	return strings.Join(append(lines, "  backpressure {}", "}"), "\n")
}

// newName returns a policy name that is free. It has none of the client's text, as it becomes a label of metrics.
func (f *fixer) newName() string {
	name := "protected"
	for n := 2; f.status.Policy(name) != nil || slices.Contains(f.named, name); n++ {
		name = fmt.Sprint("protected-", n)
	}
	f.named = append(f.named, name)
	return name
}

// globFor returns the identifier, with a * in place of what cannot be written: the end of a very long one, a NUL,
// and text that is not UTF-8 in the composed form, to which HCL would change it.
func globFor(id string) string {
	if clipped := plaintext.Clip(id); clipped != id {
		id = strings.TrimSuffix(clipped, "…") + "*"
	}
	isWritable := utf8.ValidString(id) && norm.NFC.IsNormalString(id)
	return strings.Map(func(r rune) rune {
		if r == 0 || (r >= utf8.RuneSelf && !isWritable) {
			return '*'
		}
		return r
	}, id)
}

func (f *fixer) enforce(s *stats.Subscriber) (advice, fix string) {
	return fmt.Sprintf("To make publishers wait for it, set this in policy %q:", s.Policy), `mode = "enforce"`
}

func (f *fixer) waitLonger(s *stats.Subscriber) (advice, fix string) {
	block := policy.DefaultBackpressure()
	if p := f.status.Policy(s.Policy); p != nil && p.Backpressure != nil {
		block = *p.Backpressure
	}
	longer := min(6*block.GiveUpAfter, longestWait)
	return "Look at the subscriber. If such pauses are normal for it, " + f.inBlock(s), fmt.Sprintf(`give_up_after = "%gs"`, longer.Seconds())
}

func (f *fixer) lowerLimit(s *stats.Subscriber) (advice, fix string) {
	lower := max(min(safeLimit, s.MaxMessages/2), 1)
	return "If the count has stopped rising, nothing more is needed. Otherwise check the broker's ACL, " +
		"and lengthen its queue (max_queued_messages in Mosquitto) or " + f.inBlock(s), fmt.Sprint("messages = ", lower)
}

// inBlock says where a setting of the subscriber's backpressure goes.
func (f *fixer) inBlock(s *stats.Subscriber) string {
	if f.status.FromFlags {
		return "run sluice from a file, and set this in the backpressure block of a policy for it:"
	}
	return fmt.Sprintf("set this in the backpressure block of policy %q:", s.Policy)
}
