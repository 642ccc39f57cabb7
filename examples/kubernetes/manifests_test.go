// Package kubernetes checks the example manifests. It is a module of its own, to keep Kubernetes out of sluice's go.mod.
package kubernetes

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"
)

func check(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

// render builds a kustomization, and decodes it strictly into the API's own types.
func render(t *testing.T, dir string) (pods []core.PodSpec, configs map[string]map[string]string) {
	scheme := runtime.NewScheme()
	check(t, new(runtime.NewSchemeBuilder(core.AddToScheme, apps.AddToScheme, policy.AddToScheme)).AddToScheme(scheme))
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()
	rendered, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), dir)
	check(t, err)
	configs = map[string]map[string]string{}
	for _, r := range rendered.Resources() {
		text, err := r.AsYAML()
		check(t, err)
		object, _, err := decoder.Decode(text, nil, nil)
		check(t, err)
		switch o := object.(type) {
		case *apps.Deployment:
			pods = append(pods, o.Spec.Template.Spec)
		case *apps.StatefulSet:
			pods = append(pods, o.Spec.Template.Spec)
		case *core.ConfigMap:
			configs[o.Name] = o.Data
		}
	}
	return pods, configs
}

func TestEveryPodIsLockedDownAndItsConfigurationLoads(t *testing.T) {
	for _, dir := range []string{"sidecar", "gateway", "replicas"} {
		t.Run(dir, func(t *testing.T) {
			pods, configs := render(t, dir)
			validated := 0
			for _, pod := range pods {
				for _, c := range slices.Concat(pod.InitContainers, pod.Containers) {
					if s := c.SecurityContext; !*pod.SecurityContext.RunAsNonRoot || !*s.ReadOnlyRootFilesystem || *s.AllowPrivilegeEscalation ||
						s.Capabilities.Drop[0] != "ALL" || c.Resources.Limits.Memory().IsZero() {
						t.Errorf("%s is not locked down", c.Name)
					}
					if c.Name == "sluice" {
						validate(t, pod, c, configs)
						validated++
					}
				}
			}
			if validated != 1 {
				t.Errorf("there are %d sluice containers", validated)
			}
		})
	}
}

func validate(t *testing.T, pod core.PodSpec, c core.Container, configs map[string]map[string]string) {
	mount := c.VolumeMounts[0]
	name := pod.Volumes[slices.IndexFunc(pod.Volumes, func(v core.Volume) bool { return v.Name == mount.Name })].ConfigMap.Name
	if mount.SubPath != "" || mount.MountPath != c.Args[len(c.Args)-1] || !strings.HasSuffix(name, "sluice") {
		t.Errorf("a change to ConfigMap %s would not be reloaded", name)
	}
	if c.LivenessProbe == nil || c.ReadinessProbe == nil || *pod.TerminationGracePeriodSeconds <= 30 {
		t.Error("it lacks a probe, or the time to drain")
	}
	dir := t.TempDir()
	for file, text := range configs[name] {
		check(t, os.WriteFile(filepath.Join(dir, file), []byte(text), 0o600))
	}
	cmd := exec.Command("go", "run", "./cmd/sluice", "validate", "--config", dir)
	cmd.Dir, cmd.Env = "../..", os.Environ()
	for _, v := range c.Env {
		cmd.Env = append(cmd.Env, v.Name+"=value")
	}
	if out, err := cmd.CombinedOutput(); err != nil || strings.Contains(string(out), "warning") {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestTheBrokerOutlivesTheDrainAndListensOnLoopbackOnly(t *testing.T) {
	pods, configs := render(t, "sidecar")
	if broker := pods[0].InitContainers[0]; broker.Name != "broker" || *broker.RestartPolicy != core.ContainerRestartPolicyAlways ||
		pods[0].Containers[0].Name != "sluice" || !strings.Contains(configs["broker"]["mosquitto.conf"], "listener 1884 127.0.0.1\n") {
		t.Error("the broker is not the native sidecar, on loopback")
	}
}
