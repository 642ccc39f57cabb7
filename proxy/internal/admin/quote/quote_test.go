package quote

import (
	"os/exec"
	"testing"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

func TestAShellReadsAQuotedIdentifierAsItself(t *testing.T) {
	bash, err := exec.LookPath("bash")
	if err != nil {
		mqtttest.Missing(t, "bash")
	}
	for _, id := range []string{"pump-7", "two words", "$(echo no)", "`echo no`", "it's", `a\'; echo no`, "\n\x1b[2J1", "é\u202e\xff", "*", "!!", "~"} {
		quoted := Shell(id)
		out, err := exec.CommandContext(t.Context(), bash, "-c", "printf '[%s]' "+quoted).Output()
		if err != nil || string(out) != "["+id+"]" {
			t.Errorf("%s was read as %q: %v", quoted, out, err)
		}
	}
}
