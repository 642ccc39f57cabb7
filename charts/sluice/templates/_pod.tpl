{{/*
The parts of a pod that runs sluice. The gateway's Deployment is made of them, and a parent chart includes them in its
own pod with .Subcharts.sluice as the argument.
*/}}

{{/* One entry for containers or, in the mode native-sidecar, for initContainers. */}}
{{- define "sluice.container" -}}
{{- $native := eq .Values.mode "native-sidecar" -}}
- name: sluice
  image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
  imagePullPolicy: {{ .Values.image.pullPolicy }}
  {{- if $native }}
  restartPolicy: Always
  {{- end }}
  args: [run, --config, /etc/sluice]
  {{- with include "sluice.env" . | trim }}
  env:
    {{- . | nindent 4 }}
  {{- end }}
  ports:
    {{- range .Values.ports }}
    - name: {{ .name | quote }}
      containerPort: {{ .port }}
    {{- end }}
    - name: sluice-admin
      containerPort: {{ .Values.admin.port }}
  startupProbe:
    httpGet: {path: /healthz, port: sluice-admin}
    periodSeconds: 1
    failureThreshold: 60
  {{- /* A restart cuts off every client, so a busy pod has a minute to answer. */}}
  livenessProbe:
    httpGet: {path: /healthz, port: sluice-admin}
    periodSeconds: 10
    timeoutSeconds: 5
    failureThreshold: 6
  readinessProbe:
    httpGet: {path: {{ if .Values.readiness.requireBroker }}/readyz{{ else }}/healthz{{ end }}, port: sluice-admin}
    periodSeconds: 3
    timeoutSeconds: 3
  {{- /* A native sidecar's clients are in its own pod, so it has no Service to wait for. */}}
  {{- if and .Values.shutdown.pauseSeconds (not $native) }}
  lifecycle:
    preStop:
      sleep:
        seconds: {{ .Values.shutdown.pauseSeconds }}
  {{- end }}
  resources:
    {{- toYaml .Values.resources | nindent 4 }}
  securityContext:
    {{- toYaml .Values.securityContext | nindent 4 }}
  {{- /* Kubernetes never updates a subPath, so whole folders are mounted. */}}
  volumeMounts:
    - name: sluice-config
      mountPath: /etc/sluice
      readOnly: true
    {{- range $index, $name := .Values.tlsSecrets }}
    - name: sluice-tls-{{ $index }}
      mountPath: /etc/sluice-tls/{{ $name }}
      readOnly: true
    {{- end }}
{{- end }}

{{- define "sluice.env" -}}
{{- if .Values.admin.tokenSecret.name }}
- name: SLUICE_ADMIN_TOKEN
  valueFrom:
    secretKeyRef: {{ toJson .Values.admin.tokenSecret }}
{{- end }}
{{- if .Values.redis.urlSecret.name }}
- name: SLUICE_REDIS_URL
  valueFrom:
    secretKeyRef: {{ toJson .Values.redis.urlSecret }}
{{- end }}
{{- with .Values.env }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* The entries for volumes. */}}
{{- define "sluice.volumes" -}}
- name: sluice-config
  configMap:
    name: {{ include "sluice.fullname" . }}
{{- range $index, $name := .Values.tlsSecrets }}
- name: sluice-tls-{{ $index }}
  secret:
    secretName: {{ $name | quote }}
{{- end }}
{{- end }}

{{/* The seconds that sluice needs of terminationGracePeriodSeconds. */}}
{{- define "sluice.gracePeriod" -}}
{{ add .Values.shutdown.pauseSeconds .Values.shutdown.drainSeconds 5 }}
{{- end }}
