package kubernetes

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/validation"
)

const withMonitoring = "{serviceMonitor: {enabled: true}, prometheusRule: {enabled: true}}"

func gateway(t *testing.T, values string) objects {
	return renderChart(t, sluiceChart, "sluice", values)
}

func selects(selector, objectLabels map[string]string) bool {
	return len(selector) > 0 && labels.SelectorFromSet(selector).Matches(labels.Set(objectLabels))
}

func TestTheDefaultsAreSound(t *testing.T) {
	all := gateway(t, "")
	checkSluice(t, all)
	same(t, "kinds", all.kinds(), []string{"ConfigMap", "Deployment", "PodDisruptionBudget", "Service", "Service"})
	_, container := all.sluice(t)
	same(t, "memory, at twice the default memory_limit", container.Resources.Limits.Memory().Value(), 2*256<<20)
	ports := find[*core.Service](t, all, "sluice").Spec.Ports
	same(t, "ports for clients", len(ports), 1)
	same(t, "their target", ports[0].TargetPort.String(), container.Ports[0].Name)
}

func TestTheValuesOnTheChartsPageWork(t *testing.T) {
	for i, values := range pageExamples(t, "values.yaml") {
		t.Run(strconv.Itoa(i+1), func(t *testing.T) { checkSluice(t, gateway(t, values)) })
	}
}

func TestEverySelectorFindsItsOwnReleaseAndNoOther(t *testing.T) {
	all := gateway(t, withMonitoring)
	pod, _ := all.sluice(t)
	otherPod, _ := renderChart(t, sluiceChart, "other", "").sluice(t)
	clients := find[*core.Service](t, all, "sluice")
	admin := find[*core.Service](t, all, "sluice-admin")
	selectors := map[string]map[string]string{
		"Deployment":          find[*apps.Deployment](t, all, "sluice").Spec.Selector.MatchLabels,
		"PodDisruptionBudget": find[*policy.PodDisruptionBudget](t, all, "sluice").Spec.Selector.MatchLabels,
		"Service":             clients.Spec.Selector,
		"admin Service":       admin.Spec.Selector,
		"spread over zones":   pod.Spec.TopologySpreadConstraints[0].LabelSelector.MatchLabels,
		"spread over nodes":   pod.Spec.TopologySpreadConstraints[1].LabelSelector.MatchLabels,
	}
	for name, selector := range selectors {
		same(t, name+" selects its pod", selects(selector, pod.Labels), true)
		same(t, name+" selects another release's pod", selects(selector, otherPod.Labels), false)
	}
	monitor := find[*monitoring.ServiceMonitor](t, all, "sluice").Spec
	same(t, "the admin Service is scraped", selects(monitor.Selector.MatchLabels, admin.Labels), true)
	same(t, "the clients' Service is scraped", selects(monitor.Selector.MatchLabels, clients.Labels), false)
	same(t, "the scraped port", monitor.Endpoints[0].Port, admin.Spec.Ports[0].Name)
}

func TestAChangedConfigurationArrivesWholeAndLeavesThePodsAlone(t *testing.T) {
	before := find[*apps.Deployment](t, gateway(t, ""), "sluice")
	const config = "  listener \"a\" {}\r\n# {{ not a template }}\n---\n\tupstream \"b\" { addresses = [\"${env(\"B\")}\"] } \n\n"
	all := gateway(t, fmt.Sprintf("config: %q", config))
	same(t, "sluice.hcl", find[*core.ConfigMap](t, all, "sluice").Data["sluice.hcl"], config)
	same(t, "Deployment", find[*apps.Deployment](t, all, "sluice"), before)
}

func TestTheGracePeriodFollowsTheDrain(t *testing.T) {
	all := gateway(t, "shutdown: {pauseSeconds: 10, drainSeconds: 120}")
	pod, container := all.sluice(t)
	same(t, "pause", container.Lifecycle.PreStop.Sleep.Seconds, 10)
	same(t, "grace period", *pod.Spec.TerminationGracePeriodSeconds, 135)
	written := find[*core.ConfigMap](t, all, "sluice").Data["chart.hcl"]
	same(t, "drain_timeout is set", strings.Contains(written, `drain_timeout = "120s"`), true)
}

func TestReadinessFollowsTheBrokerOnlyOnRequest(t *testing.T) {
	for values, route := range map[string]string{"": "/healthz", "readiness: {requireBroker: true}": "/readyz"} {
		_, container := gateway(t, values).sluice(t)
		same(t, "readiness", container.ReadinessProbe.HTTPGet.Path, route)
		same(t, "liveness", container.LivenessProbe.HTTPGet.Path, "/healthz")
	}
}

func TestOptionalValuesReachTheirObjects(t *testing.T) {
	all := gateway(t, `
ports: [{name: mqtt, port: 1883, servicePort: 443, nodePort: 30443}]
service: {type: LoadBalancer, externalTrafficPolicy: Local, loadBalancerSourceRanges: [192.0.2.0/24], annotations: {a: b}}
podDisruptionBudget: {maxUnavailable: 25%}
redis: {urlSecret: {name: sluice-redis}, settings: 'prefix = "plant"'}
env: [{name: SITE, value: plant}]
securityContext: {runAsUser: null}
imagePullSecrets: [{name: registry}]
podAnnotations: {c: d}
podLabels: {e: f}
priorityClassName: high
nodeSelector: {g: h}
tolerations: [{key: edge, operator: Exists}]
affinity: {nodeAffinity: {preferredDuringSchedulingIgnoredDuringExecution: [{weight: 7, preference: {}}]}}
`)
	checkSluice(t, all)
	service := find[*core.Service](t, all, "sluice")
	same(t, "port", service.Spec.Ports[0].Port, 443)
	same(t, "nodePort", service.Spec.Ports[0].NodePort, 30443)
	same(t, "type", service.Spec.Type, core.ServiceTypeLoadBalancer)
	same(t, "externalTrafficPolicy", service.Spec.ExternalTrafficPolicy, core.ServiceExternalTrafficPolicyLocal)
	same(t, "source ranges", service.Spec.LoadBalancerSourceRanges, []string{"192.0.2.0/24"})
	same(t, "the Service's annotation", service.Annotations["a"], "b")
	same(t, "the admin Service stays inside", find[*core.Service](t, all, "sluice-admin").Spec.ClusterIP, core.ClusterIPNone)
	same(t, "budget", find[*policy.PodDisruptionBudget](t, all, "sluice").Spec.MaxUnavailable.String(), "25%")
	same(t, "prefix is set", strings.Contains(find[*core.ConfigMap](t, all, "sluice").Data["chart.hcl"], `prefix = "plant"`), true)
	pod, container := all.sluice(t)
	same(t, "env", container.Env[1], core.EnvVar{Name: "SITE", Value: "plant"})
	same(t, "runAsUser", container.SecurityContext.RunAsUser, nil)
	same(t, "pull secret", pod.Spec.ImagePullSecrets[0].Name, "registry")
	same(t, "the pod's annotation", pod.Annotations["c"], "d")
	same(t, "label", pod.Labels["e"], "f")
	same(t, "priority", pod.Spec.PriorityClassName, "high")
	same(t, "nodeSelector", pod.Spec.NodeSelector["g"], "h")
	same(t, "toleration", pod.Spec.Tolerations[0].Key, "edge")
	same(t, "affinity", pod.Spec.Affinity.NodeAffinity.PreferredDuringSchedulingIgnoredDuringExecution[0].Weight, 7)
}

func TestTheLongestReleaseNameGivesValidNames(t *testing.T) {
	for _, object := range renderChart(t, sluiceChart, strings.Repeat("r", 53), withMonitoring) {
		same(t, "faults of the name", validation.IsDNS1035Label(object.(meta.Object).GetName()), nil)
	}
}

func TestAMistakeInTheValuesIsRefusedByName(t *testing.T) {
	mistakes := map[string]string{
		"replicaCount: 3":                                 "replicaCount",
		"replicas: three":                                 "replicas",
		"mode: side-car":                                  "mode",
		"config: {listener: mqtt}":                        "config",
		"image: {tag: 1.10}":                              "tag",
		"admin: {tokenSecret: {secretName: a}}":           "secretName",
		"redis: {url: 'redis://redis'}":                   "url",
		"serviceMonitor: {enable: true}":                  "enable",
		"resources: {limit: {memory: 1Gi}}":               "limit",
		"resources: {limits: {memory: 1GiB}}":             "memory",
		"ports: [{name: mqtt, port: 70000}]":              "port",
		"ports: [{name: web, port: 9883}]":                "admin port",
		"ports: [{name: mqtt, port: 1, nodePort: 30001}]": "service.type",
		"service: {externalTrafficPolicy: Local}":         "service.type",
		"service: {loadBalancerSourceRanges: [a]}":        "service.type",
		"redis: {settings: a}":                            "redis.urlSecret",
		`config: "log {}\nadmin {}"`:                      "admin.settings",
		`config: 'drain_timeout = "60s"'`:                 "shutdown.drainSeconds",

		"{config: 'cluster {}', redis: {urlSecret: {name: a}}}": "redis.settings",
	}
	for values, named := range mistakes {
		_, err := helmTemplate(t, sluiceChart, "sluice", values)
		if err == nil || !strings.Contains(err.Error(), named) {
			t.Errorf("%s: got %v, want an error that names %s", values, err, named)
		}
	}
}

func TestThePrometheusRuleHasTheExampleAlerts(t *testing.T) {
	// Helm reads no file outside a chart, so the chart has a copy.
	alerts := readFile(t, "../monitoring/alerts.yaml")
	if readFile(t, filepath.Join(sluiceChart, "files/alerts.yaml")) != alerts {
		t.Fatal("the copies differ: cp examples/monitoring/alerts.yaml charts/sluice/files/")
	}
	rendered := 0
	for _, group := range find[*monitoring.PrometheusRule](t, gateway(t, withMonitoring), "sluice").Spec.Groups {
		rendered += len(group.Rules)
	}
	same(t, "rules", rendered, strings.Count(alerts, " expr: "))
}

func TestAParentChartPutsSluiceBesideItsBroker(t *testing.T) {
	all := renderChart(t, withDependency(t, "broker-chart"), "mqtt", "sluice: {tlsSecrets: [mqtt-cert], serviceMonitor: {enabled: true}}")
	checkSluice(t, all)
	same(t, "kinds", all.kinds(), []string{"ConfigMap", "ConfigMap", "Deployment", "Service", "Service", "ServiceMonitor"})
	pod, container := all.sluice(t)
	same(t, "restartPolicy", container.RestartPolicy, nil)
	same(t, "the admin Service finds the pod", selects(find[*core.Service](t, all, "mqtt-sluice-admin").Spec.Selector, pod.Labels), true)
}

func TestAParentChartPutsSluiceBesideItsClient(t *testing.T) {
	parent := t.TempDir()
	writeFile(t, filepath.Join(parent, "Chart.yaml"), "{apiVersion: v2, name: client, version: 1.0.0, dependencies: [{name: sluice, version: '*'}]}")
	writeFile(t, filepath.Join(parent, "values.yaml"), "sluice: {mode: native-sidecar}")
	writeFile(t, filepath.Join(parent, "templates/pod.yaml"), pageExamples(t, "templates/pod.yaml")[0])
	all := renderChart(t, withDependency(t, parent), "client", "")
	checkSluice(t, all)
	same(t, "kinds", all.kinds(), []string{"ConfigMap", "Pod", "Service"})
	pod, _ := all.sluice(t)
	sidecar := pod.Spec.InitContainers[0]
	same(t, "restartPolicy", *sidecar.RestartPolicy, core.ContainerRestartPolicyAlways)
	same(t, "what the application waits for", sidecar.StartupProbe.HTTPGet.Path, "/healthz")
	same(t, "a pause before the drain", sidecar.Lifecycle, nil)
}
