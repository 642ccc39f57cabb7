package kubernetes

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"helm.sh/helm/v4/pkg/chart/common"
	commonutil "helm.sh/helm/v4/pkg/chart/common/util"
	"helm.sh/helm/v4/pkg/chart/v2/lint"
	"helm.sh/helm/v4/pkg/chart/v2/lint/support"
	"helm.sh/helm/v4/pkg/chart/v2/loader"
	chartutil "helm.sh/helm/v4/pkg/chart/v2/util"
	"helm.sh/helm/v4/pkg/engine"
	"k8s.io/apimachinery/pkg/util/yaml"
)

// This file calls the packages behind helm lint and helm template. They are given no client, so they reach no cluster.

const (
	sluiceChart = "../../charts/sluice"
	// oldestKubernetes is the oldest version that the chart claims to support.
	oldestKubernetes = "1.30.0"
)

func parseValues(t *testing.T, text string) map[string]any {
	values, err := loader.LoadValues(strings.NewReader(text))
	check(t, err)
	return values
}

// helmLint fails on warnings too, as helm lint --strict does.
func helmLint(t *testing.T, dir, values string) {
	version, err := common.ParseKubeVersion(oldestKubernetes)
	check(t, err)
	for _, message := range lint.RunAll(dir, parseValues(t, values), "default", lint.WithKubeVersion(version)).Messages {
		if message.Severity >= support.WarningSev {
			t.Error(message)
		}
	}
}

// helmTemplate checks the values against the schema, and returns the text of each template.
func helmTemplate(t *testing.T, dir, release, valuesText string) (map[string]string, error) {
	chart, err := loader.Load(dir)
	check(t, err)
	values := parseValues(t, valuesText)
	check(t, chartutil.ProcessDependencies(chart, values))
	options := common.ReleaseOptions{Name: release, Namespace: "default", Revision: 1, IsInstall: true}
	scope, err := commonutil.ToRenderValues(chart, values, options, common.DefaultCapabilities)
	if err != nil {
		return nil, err
	}
	return engine.Engine{}.RenderWithContext(t.Context(), chart, scope)
}

// renderChart lints a chart, renders it and decodes the result.
func renderChart(t *testing.T, dir, release, values string) objects {
	helmLint(t, dir, values)
	files, err := helmTemplate(t, dir, release, values)
	check(t, err)
	var all objects
	for name, text := range files {
		if filepath.Ext(name) != ".yaml" {
			continue
		}
		documents := yaml.NewYAMLReader(bufio.NewReader(strings.NewReader(text)))
		for {
			document, err := documents.Read()
			if errors.Is(err, io.EOF) {
				break
			}
			check(t, err)
			if len(bytes.TrimSpace(document)) > 0 {
				all = append(all, decode(t, document))
			}
		}
	}
	return all
}

// withDependency copies a parent chart, and puts sluice's chart where helm dependency build would.
func withDependency(t *testing.T, parent string) string {
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS(parent)))
	check(t, os.RemoveAll(filepath.Join(dir, "charts")))
	check(t, os.CopyFS(filepath.Join(dir, "charts", "sluice"), os.DirFS(sluiceChart)))
	return dir
}

// pageExamples returns the YAML blocks of the chart's page whose first line names the file.
func pageExamples(t *testing.T, file string) []string {
	page := readFile(t, filepath.Join(sluiceChart, "README.md"))
	block := regexp.MustCompile("(?s)```yaml\n# " + regexp.QuoteMeta(file) + "\n(.*?)```")
	var examples []string
	for _, match := range block.FindAllStringSubmatch(page, -1) {
		examples = append(examples, match[1])
	}
	if len(examples) == 0 {
		t.Fatalf("the chart's page shows no %s", file)
	}
	return examples
}
