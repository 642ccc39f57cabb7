package kubernetes

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	core "k8s.io/api/core/v1"
)

// secrets holds the keys of each Secret, by its name.
type secrets map[string]map[string]string

// exampleSecrets returns the Secrets that the chart's page and the manifests tell their reader to create.
func exampleSecrets(t *testing.T) secrets {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "localhost"}, DNSNames: []string{"localhost"}, NotAfter: time.Now().Add(365 * 24 * time.Hour)}
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	check(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(t, err)
	return secrets{
		"mqtt-cert": {
			"tls.crt": string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})),
			"tls.key": string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})),
		},
		"sluice-admin": {"token": "0123456789abcdef0123456789abcdef"},
		"sluice-redis": {"url": "redis://:password@127.0.0.1:6379", "password": "password"},
	}
}

// localContainer gives the built binary the files and the environment that the kubelet would give sluice's container.
type localContainer struct {
	spec    core.Container
	secrets secrets
	root    string // stands for the root of the container's file system
}

func newLocalContainer(t *testing.T, all objects, secrets secrets) *localContainer {
	c := &localContainer{secrets: secrets, root: t.TempDir()}
	_, c.spec = all.sluice(t)
	c.mount(t, all)
	return c
}

// mount writes the container's volumes, or updates them.
func (c *localContainer) mount(t *testing.T, all objects) {
	pod, _ := all.sluice(t)
	for _, mount := range c.spec.VolumeMounts {
		same(t, "subPath, which Kubernetes never updates", mount.SubPath, "")
		index := slices.IndexFunc(pod.Spec.Volumes, func(v core.Volume) bool { return v.Name == mount.Name })
		if index < 0 {
			t.Fatalf("the pod has no volume %s", mount.Name)
		}
		volume := pod.Spec.Volumes[index]
		dir := filepath.Join(c.root, mount.MountPath)
		if volume.Secret != nil {
			c.writeVolume(t, dir, c.secrets[volume.Secret.SecretName])
		} else {
			c.writeVolume(t, dir, find[*core.ConfigMap](t, all, volume.ConfigMap.Name).Data)
		}
	}
}

// writeVolume lays files out as the kubelet does: each is a link through ..data, which is swapped in one step.
func (c *localContainer) writeVolume(t *testing.T, dir string, files map[string]string) {
	check(t, os.MkdirAll(dir, 0o755))
	version, err := os.MkdirTemp(dir, "..version")
	check(t, err)
	for name, text := range files {
		writeFile(t, filepath.Join(version, name), c.underRoot(text))
		err := os.Symlink(filepath.Join("..data", name), filepath.Join(dir, name))
		if !os.IsExist(err) {
			check(t, err)
		}
	}
	check(t, os.Symlink(filepath.Base(version), filepath.Join(dir, "..next")))
	check(t, os.Rename(filepath.Join(dir, "..next"), filepath.Join(dir, "..data")))
}

func (c *localContainer) underRoot(text string) string {
	return strings.ReplaceAll(text, "/etc/", c.root+"/etc/")
}

// command returns the container's command, with the verb in place of run.
func (c *localContainer) command(verb string) *exec.Cmd {
	cmd := exec.Command(sluiceBinary, verb)
	for _, arg := range c.spec.Args[1:] {
		cmd.Args = append(cmd.Args, c.underRoot(arg))
	}
	cmd.Env = []string{}
	for _, variable := range c.spec.Env {
		value := variable.Value
		if variable.ValueFrom != nil {
			source := variable.ValueFrom.SecretKeyRef
			value = c.secrets[source.Name][source.Key]
		}
		cmd.Env = append(cmd.Env, variable.Name+"="+value)
	}
	return cmd
}

// checkSluice checks what must hold for sluice's container, however it was deployed.
func checkSluice(t *testing.T, all objects) {
	pod, container := all.sluice(t)
	checkLockedDown(t, pod.Spec, container)
	same(t, "command", container.Args[0], "run")
	same(t, "liveness", container.LivenessProbe.HTTPGet.Path, "/healthz")
	same(t, "it has a readiness probe", container.ReadinessProbe != nil, true)
	same(t, "it has time to drain", *pod.Spec.TerminationGracePeriodSeconds > 30, true)
	out, err := newLocalContainer(t, all, exampleSecrets(t)).command("validate").CombinedOutput()
	if err != nil || strings.Contains(string(out), "warning") {
		t.Errorf("sluice validate: %v\n%s", err, out)
	}
}

func checkLockedDown(t *testing.T, pod core.PodSpec, c core.Container) {
	nonRoot := c.SecurityContext.RunAsNonRoot
	if nonRoot == nil {
		nonRoot = pod.SecurityContext.RunAsNonRoot
	}
	same(t, c.Name+": runAsNonRoot", *nonRoot, true)
	same(t, c.Name+": readOnlyRootFilesystem", *c.SecurityContext.ReadOnlyRootFilesystem, true)
	same(t, c.Name+": allowPrivilegeEscalation", *c.SecurityContext.AllowPrivilegeEscalation, false)
	same(t, c.Name+": dropped capabilities", c.SecurityContext.Capabilities.Drop, []core.Capability{"ALL"})
	same(t, c.Name+": it has a memory limit", c.Resources.Limits.Memory().Sign(), 1)
}
