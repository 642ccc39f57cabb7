package mqtttest

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Missing skips for want of something that is not installed. In CI it fails instead.
func Missing(t T, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is not installed", what)
	}
	t.Skipf("%s is not installed", what)
}

// Program returns the path of an installed program.
func Program(t T, name string) string {
	t.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, name)
	return ""
}

// WriteFile writes a file in a new folder, and returns its path.
func WriteFile(t T, name, format string, args ...any) string {
	path := filepath.Join(t.TempDir(), name)
	Check(t, os.WriteFile(path, fmt.Appendf(nil, format, args...), 0o644))
	return path
}

// startLimit is how long a program may take to listen. RabbitMQ needs ten seconds of a CPU that other tests share.
const startLimit = 3 * Patience

// Process is a program that is killed at the cleanup.
type Process struct {
	// Address is where it listens, if it does.
	Address string

	t        T
	template *exec.Cmd // copied for each start, as a Cmd runs only once
	cmd      *exec.Cmd
	exited   chan struct{}
	log      string
}

// Start runs a command and, given an address, waits until that takes connections.
func Start(t T, address string, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{Address: address, t: t, template: cmd, log: filepath.Join(t.TempDir(), "log")}
	t.Cleanup(func() {
		p.Kill()
		if t.Failed() {
			log := p.Log()
			t.Logf("%s said:\n%s", filepath.Base(cmd.Path), log[max(len(log)-1500, 0):])
		}
	})
	p.Restart()
	return p
}

// Restart runs the program again, after it has ended.
func (p *Process) Restart() {
	t := p.t
	t.Helper()
	log, err := os.OpenFile(p.log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	Check(t, err)
	defer log.Close()
	m := p.template
	cmd := &exec.Cmd{Path: m.Path, Args: m.Args, Env: m.Env, Dir: m.Dir, Stdin: m.Stdin, Stdout: log, Stderr: log, SysProcAttr: m.SysProcAttr, Err: m.Err}
	Check(t, cmd.Start())
	exited := make(chan struct{})
	p.cmd = cmd
	p.exited = exited
	go func() {
		defer close(exited)
		_ = cmd.Wait()
	}()
	if p.Address == "" {
		return
	}
	waitFor(t, m.Path+" to listen", startLimit, func() bool {
		select {
		case <-exited:
			t.Fatalf("%s ended at once", m.Path)
		default:
		}
		conn, err := net.Dial("tcp", p.Address)
		if err != nil {
			return false
		}
		_ = conn.Close()
		return true
	})
}

// Signal sends a signal.
func (p *Process) Signal(s os.Signal) { Check(p.t, p.cmd.Process.Signal(s)) }

// Kill ends the program without warning.
func (p *Process) Kill() {
	if p.cmd != nil {
		_ = p.cmd.Process.Kill() // it may have ended
		<-p.exited
	}
}

// Stop sends SIGTERM, and returns the exit status.
func (p *Process) Stop() int {
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Wait returns the exit status.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Patience):
		p.t.Fatalf("%s does not end", p.template.Path)
	}
	return p.cmd.ProcessState.ExitCode()
}

// Log returns all that the program has printed.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.log)
	return string(text)
}

// AwaitLog waits until the program has printed every one of the texts.
func (p *Process) AwaitLog(texts ...string) {
	p.t.Helper()
	for _, text := range texts {
		Eventually(p.t, fmt.Sprintf("%q in the log", text), func() bool { return strings.Contains(p.Log(), text) })
	}
}

// Memory returns a figure of Linux's, such as VmRSS or VmHWM, in bytes.
func (p *Process) Memory(figure string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	if err != nil {
		Missing(p.t, "Linux's /proc")
	}
	_, rest, _ := strings.Cut(string(status), figure+":")
	kib, err := strconv.ParseFloat(strings.Fields(rest)[0], 64)
	Check(p.t, err)
	return kib * 1024
}

// CPU returns the time that the program's threads have run for, on Linux.
func (p *Process) CPU() (total time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.cmd.Process.Pid))
	if len(threads) == 0 {
		Missing(p.t, "Linux's /proc")
	}
	for _, thread := range threads {
		var ran time.Duration
		text, _ := os.ReadFile(thread)
		_, _ = fmt.Sscan(string(text), &ran) // a thread that has just ended counts as 0
		total += ran
	}
	return total
}
