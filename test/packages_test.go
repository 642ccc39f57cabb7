package test

import (
	"debug/buildinfo"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"

	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// It runs alone, because its build takes every core.
func TestThePackagesAreComplete(t *testing.T) {
	dpkgDeb := Program(t, "dpkg-deb")
	dist := t.TempDir()
	packaging := exec.Command("bash", "packaging/build", "1.2.3", "linux/"+runtime.GOARCH)
	packaging.Env = append(os.Environ(), "DIST="+dist, "GOFLAGS="+os.Getenv("GOFLAGS")+" -buildvcs=false "+noProfile)
	build(t, packaging)
	installed := filepath.Join(dist, "installed")
	output(t, dpkgDeb, "--extract", filepath.Join(dist, "sluice_1.2.3_"+runtime.GOARCH+".deb"), installed)
	unpacked := filepath.Join(dist, "sluice_1.2.3_linux_"+runtime.GOARCH)
	output(t, Program(t, "tar"), "-xzf", unpacked+".tar.gz", "-C", dist)

	t.Run("the binary carries traffic", func(t *testing.T) {
		program := filepath.Join(installed, "usr/bin/sluice")
		address := FreeAddress()
		same(t, "version", strings.Fields(output(t, program, "version"))[1], "1.2.3")
		Start(t, address, exec.Command(program, "run", "--upstream", mosquitto(t), "--listen", address))
		same(t, "echoes", echoPaho(1)(t, address, "packaged", 2), numbers(echoes))
	})
	t.Run("the docs' links lead to packaged files", func(t *testing.T) {
		checkPackagedLinks(t, filepath.Join(installed, "usr/share/doc/sluice"))
		checkPackagedLinks(t, unpacked)
	})
	t.Run("every linked module has its notice", func(t *testing.T) {
		checkLicenceNotices(t, filepath.Join(installed, "usr/bin/sluice"), filepath.Join(installed, "usr/share/doc/sluice/copyright"))
		checkLicenceNotices(t, filepath.Join(unpacked, "sluice"), filepath.Join(unpacked, "THIRD_PARTY_NOTICES"))
	})
	t.Run("the unit reloads with only the shell and sluice", func(t *testing.T) {
		checkUnitReload(t, installed)
	})
}

func packagedText(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	Check(t, err)
	return string(text)
}

func checkPackagedLinks(t *testing.T, root string) {
	relativeLink := regexp.MustCompile(`\]\(([^):#]+)[^):]*\)`)
	links := 0
	Check(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(path) != ".md" {
			return err
		}
		for _, link := range relativeLink.FindAllStringSubmatch(packagedText(t, path), -1) {
			links++
			_, err := os.Stat(filepath.Join(filepath.Dir(path), link[1]))
			if err != nil {
				t.Errorf("%s links to %s, which packaging/build leaves out", path, link[1])
			}
		}
		return nil
	}))
	same(t, "there are links", links > 0, true)
}

// checkLicenceNotices compares the notices with the list of modules that the linker wrote into the binary.
func checkLicenceNotices(t *testing.T, binary, noticesFile string) {
	info, err := buildinfo.ReadFile(binary)
	Check(t, err)
	same(t, "modules are linked", len(info.Deps) > 0, true)
	titles := []string{"Go " + info.GoVersion}
	for _, module := range info.Deps {
		titles = append(titles, module.Path+" "+module.Version)
	}
	notices := packagedText(t, noticesFile)
	for _, title := range titles {
		headingAndText := regexp.MustCompile(`(?m)^======== ` + regexp.QuoteMeta(title) + `: \S+\s+[^=\s]`)
		same(t, "there is a notice for "+title, headingAndText.MatchString(notices), true)
	}
}

// checkUnitReload runs the unit's last ExecReload, with no program on the PATH, against a process that SIGHUP ends.
func checkUnitReload(t *testing.T, installed string) {
	unit := packagedText(t, filepath.Join(installed, "lib/systemd/system/sluice.service"))
	var reload string
	for _, line := range regexp.MustCompile(`(?m)^ExecReload=((\S+).*)$`).FindAllStringSubmatch(unit, -1) {
		reload = line[1]
		program := line[2]
		_, err := os.Stat(filepath.Join(installed, program))
		if err != nil && program != "/bin/sh" {
			t.Errorf("the reload needs %s, which is not in the package", program)
		}
	}
	// A signal that this process ignores, as under nohup, would be ignored by the child too. One that it handles is not.
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	defer signal.Stop(hangUps)
	service := exec.CommandContext(t.Context(), Program(t, "sleep"), "60")
	Check(t, service.Start())
	shell := exec.Command("/bin/sh", "-c", reload)
	shell.Env = []string{"PATH=" + t.TempDir(), fmt.Sprint("MAINPID=", service.Process.Pid)}
	Check(t, shell.Run())
	ending := fmt.Sprint(service.Wait())
	same(t, "the service got SIGHUP", strings.Contains(ending, syscall.SIGHUP.String()), true)
}
