package kubernetes

import (
	"slices"
	"testing"

	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
)

// objects is what a chart or a kustomization renders.
type objects []runtime.Object

// decode reads a document into the API's own type. An unknown or repeated field is an error.
func decode(t *testing.T, document []byte) runtime.Object {
	scheme := runtime.NewScheme()
	groups := runtime.NewSchemeBuilder(core.AddToScheme, apps.AddToScheme, policy.AddToScheme, monitoring.AddToScheme)
	check(t, groups.AddToScheme(scheme))
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()
	object, _, err := decoder.Decode(document, nil, nil)
	if err != nil {
		t.Fatalf("%v\n%s", err, document)
	}
	return object
}

// find returns the object that has the type and the name.
func find[T meta.Object](t *testing.T, all objects, name string) (found T) {
	t.Helper()
	for _, object := range all {
		typed, ok := object.(T)
		if ok && typed.GetName() == name {
			return typed
		}
	}
	t.Fatalf("there is no %T named %s", found, name)
	return found
}

func (all objects) kinds() []string {
	var kinds []string
	for _, object := range all {
		kinds = append(kinds, object.GetObjectKind().GroupVersionKind().Kind)
	}
	slices.Sort(kinds)
	return kinds
}

func (all objects) pods() []core.PodTemplateSpec {
	var pods []core.PodTemplateSpec
	for _, object := range all {
		switch o := object.(type) {
		case *apps.Deployment:
			pods = append(pods, o.Spec.Template)
		case *apps.StatefulSet:
			pods = append(pods, o.Spec.Template)
		case *core.Pod:
			pods = append(pods, core.PodTemplateSpec{ObjectMeta: o.ObjectMeta, Spec: o.Spec})
		}
	}
	return pods
}

// sluice returns the container named sluice, and its pod.
func (all objects) sluice(t *testing.T) (core.PodTemplateSpec, core.Container) {
	for _, pod := range all.pods() {
		for _, container := range slices.Concat(pod.Spec.InitContainers, pod.Spec.Containers) {
			if container.Name == "sluice" {
				return pod, container
			}
		}
	}
	t.Fatal("no container is named sluice")
	return core.PodTemplateSpec{}, core.Container{}
}
