{{- include "sluice.check" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "sluice.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "sluice.labels" . | nindent 4 }}
data:
  {{- /* toYaml picks a form that holds any text, also one that starts with spaces or has Windows line ends. */}}
  {{- dict "sluice.hcl" .Values.config | toYaml | nindent 2 }}
  chart.hcl: |
    drain_timeout = "{{ .Values.shutdown.drainSeconds }}s"

    admin {
      address = ":{{ .Values.admin.port }}"
      token   = env("SLUICE_ADMIN_TOKEN", "")
      {{- with .Values.admin.settings }}
      {{- trim . | nindent 6 }}
      {{- end }}
    }
    {{- if .Values.redis.urlSecret.name }}

    cluster {
      redis = env("SLUICE_REDIS_URL")
      {{- with .Values.redis.settings }}
      {{- trim . | nindent 6 }}
      {{- end }}
    }
    {{- end }}
