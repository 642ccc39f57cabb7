package kubernetes

import (
	"slices"
	"strings"
	"testing"

	core "k8s.io/api/core/v1"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"
)

func kustomize(t *testing.T, dir string) objects {
	rendered, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), dir)
	check(t, err)
	var all objects
	for _, resource := range rendered.Resources() {
		document, err := resource.AsYAML()
		check(t, err)
		all = append(all, decode(t, document))
	}
	return all
}

func TestEveryPodIsLockedDownAndItsConfigurationLoads(t *testing.T) {
	configMaps := map[string]string{"sidecar": "broker-sluice", "gateway": "sluice", "replicas": "sluice"}
	for dir, configMap := range configMaps {
		t.Run(dir, func(t *testing.T) {
			all := kustomize(t, dir)
			checkSluice(t, all)
			// With a hash in the ConfigMap's name, each change would restart the pods.
			find[*core.ConfigMap](t, all, configMap)
			for _, pod := range all.pods() {
				for _, container := range slices.Concat(pod.Spec.InitContainers, pod.Spec.Containers) {
					checkLockedDown(t, pod.Spec, container)
				}
			}
		})
	}
}

func TestTheBrokerOutlivesTheDrainAndListensOnLoopbackOnly(t *testing.T) {
	rendered := map[string]objects{
		"broker":         kustomize(t, "sidecar"),
		"mqtt-mosquitto": renderChart(t, withDependency(t, "broker-chart"), "mqtt", ""),
	}
	for configMap, all := range rendered {
		pod, _ := all.sluice(t)
		broker := pod.Spec.InitContainers[0]
		same(t, "the native sidecar", broker.Name, "broker")
		same(t, "its restartPolicy", *broker.RestartPolicy, core.ContainerRestartPolicyAlways)
		same(t, "the main container", pod.Spec.Containers[0].Name, "sluice")
		settings := find[*core.ConfigMap](t, all, configMap).Data["mosquitto.conf"]
		same(t, "the broker is on loopback", strings.Contains(settings, "listener 1884 127.0.0.1\n"), true)
	}
}
