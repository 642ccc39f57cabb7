{{/* The name of the release's objects. It leaves room for "-admin" in the 63 characters of a Service's name. */}}
{{- define "sluice.fullname" -}}
{{- if eq .Release.Name .Chart.Name -}}
{{ .Release.Name }}
{{- else -}}
{{ printf "%s-%s" .Release.Name .Chart.Name | trunc 57 | trimSuffix "-" }}
{{- end -}}
{{- end }}

{{/* The label by which Services find sluice's pods. It has a key of its own, so that a parent's pod can carry it too. */}}
{{- define "sluice.podLabel" -}}
sluice-instance: {{ include "sluice.fullname" . | quote }}
{{- end }}

{{/* These labels are also on the pods, so they hold no version: a new one would restart them. */}}
{{- define "sluice.labels" -}}
app.kubernetes.io/name: {{ .Chart.Name | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service | quote }}
{{ include "sluice.podLabel" . }}
{{- end }}
