// Command sluice is a transparent MQTT proxy that gives any broker and any client the flow control of MQTT 5.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// version is set by the linker for a release.
var version string

func main() { os.Exit(execute(os.Args[1:], os.Stdout, os.Stderr)) }

// failure is an error from a command whose arguments were valid. Every other error is a usage error.
type failure struct{ error }

// errReported is a failure whose cause has been printed.
var errReported = errors.New("reported")

// action wraps a command's function so that its errors count as failures, and not as usage errors.
func action(run func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if err := run(cmd, args); err != nil {
			return failure{err}
		}
		return nil
	}
}

func execute(args []string, stdout, stderr io.Writer) int {
	root := &cobra.Command{
		Use:   "sluice",
		Short: "A transparent MQTT proxy that gives any broker and any client the flow control of MQTT 5",
		Example: `  sluice run --upstream broker:1883
  sluice run --config /etc/sluice`,
		Version: currentVersion(), SilenceErrors: true, SilenceUsage: true,
	}
	root.AddCommand(runCommand(), validateCommand(), fmtCommand(), explainCommand(), statusCommand(), healthCommand(), versionCommand())
	root.AddCommand(subscribersCommand(), topCommand(), closesCommand(), traceCommand())
	root.AddCommand(kickCommand(), banCommand(), unbanCommand(), bansCommand())
	root.SetArgs(append([]string{}, args...)) // never nil, or cobra would read os.Args
	root.SetOut(stdout)
	root.SetErr(stderr)
	root.InitDefaultCompletionCmd()
	// Without a shell's name, cobra's completion command would print its help and exit 0.
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.RunE = func(*cobra.Command, []string) error { return errors.New("name a shell: bash, zsh, fish or powershell") }
	}
	if len(args) == 0 {
		root.SetOut(stderr)
	}
	cmd, err := root.ExecuteC()
	var failed failure
	switch {
	case len(args) == 0:
		return exitUsage
	case err == nil:
		return 0
	case !errors.As(err, &failed):
		_, _ = fmt.Fprintf(stderr, "sluice: %v\nRun '%s --help' for usage.\n", err, cmd.CommandPath())
		return exitUsage
	case !errors.Is(failed.error, errReported):
		_, _ = fmt.Fprintf(stderr, "sluice: %v\n", err)
	}
	return exitFailure
}

func currentVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Example: "  sluice version", Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			cmd.Printf("sluice %s (%s, %s/%s)\n", currentVersion(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
		},
	}
}
