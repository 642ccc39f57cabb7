package main

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/mqtt-sluice/sluice/config"
)

func configFlag(cmd *cobra.Command, path *string) {
	cmd.Flags().StringVarP(path, "config", "c", "", "an HCL or JSON file, or a folder of *.hcl, at `PATH`")
	_ = cmd.MarkFlagFilename("config", "hcl", "json")
}

// takesPath lets a command's configuration be given as --config or as its argument.
func takesPath(cmd *cobra.Command, path *string) {
	configFlag(cmd, path)
	cmd.Args = func(_ *cobra.Command, args []string) error {
		given := len(args)
		if *path != "" {
			given++
		}
		if given != 1 {
			return errors.New("name one file or folder, with --config PATH")
		}
		if len(args) == 1 {
			*path = args[0]
		}
		return nil
	}
}

// load reads a configuration, and prints what is wrong with it.
func load(cmd *cobra.Command, path string) (*config.Config, error) {
	cfg, found := config.Load(path)
	return cfg, report(cmd, found)
}

// report prints diagnostics, and returns errReported if any is an error.
func report(cmd *cobra.Command, found config.Diagnostics) error {
	for _, d := range found {
		cmd.PrintErrln(d)
	}
	if found.HasErrors() {
		return errReported
	}
	return nil
}

func validateCommand() *cobra.Command {
	var path string
	cmd := &cobra.Command{
		Use:   "validate --config PATH",
		Short: "Check a configuration, as run would load it",
		Example: `  sluice validate --config sluice.hcl
  sluice validate --config /etc/sluice`,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			_, err := load(cmd, path)
			if err == nil {
				cmd.Println("The configuration is valid.")
			}
			return err
		}),
	}
	takesPath(cmd, &path)
	return cmd
}

func fmtCommand() *cobra.Command {
	var (
		path  string
		check bool
	)
	cmd := &cobra.Command{
		Use:   "fmt --config PATH",
		Short: "Rewrite configuration files in the canonical layout, and name those that change",
		Example: `  sluice fmt --config sluice.hcl
  sluice fmt --check --config /etc/sluice`,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			names, err := config.Files(path)
			for _, name := range names {
				failed := format(cmd, name, check)
				if failed == nil {
					continue
				}
				err = errReported
				if !errors.Is(failed, errReported) {
					cmd.PrintErrln("sluice:", failed)
				}
			}
			return err
		}),
	}
	takesPath(cmd, &path)
	cmd.Flags().BoolVar(&check, "check", false, "change nothing, and exit 1 if a file would change")
	return cmd
}

func format(cmd *cobra.Command, name string, check bool) error {
	raw, err := os.ReadFile(name)
	if err != nil {
		return err
	}
	tidy, found := config.Format(name, raw)
	if err := report(cmd, found); err != nil {
		return err
	}
	if bytes.Equal(tidy, raw) {
		return nil
	}
	cmd.Println(name)
	if check {
		return errReported
	}
	return replace(name, tidy)
}

// replace swaps a file's content in one step, so that a full disk cannot leave it half written
// and a running sluice never reads half of it.
func replace(name string, content []byte) error {
	name, err := filepath.EvalSymlinks(name)
	if err != nil {
		return err
	}
	info, err := os.Stat(name)
	if err != nil {
		return err
	}
	next, err := os.CreateTemp(filepath.Dir(name), ".sluice-fmt-*")
	if err != nil {
		return err
	}
	defer os.Remove(next.Name())
	_, writeErr := next.Write(content)
	ownerErr := keepOwner(next, info)
	modeErr := next.Chmod(info.Mode().Perm())
	closeErr := next.Close()
	if err := errors.Join(writeErr, ownerErr, modeErr, closeErr); err != nil {
		return err
	}
	return os.Rename(next.Name(), name)
}
