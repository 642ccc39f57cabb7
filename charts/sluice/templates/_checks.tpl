{{/*
Refuses values that the schema cannot judge. Sluice or Kubernetes would refuse most of them too, but only once the
release is half applied.
*/}}
{{- define "sluice.check" -}}
{{- if regexMatch `(?m)^\s*admin\s*\{` .Values.config }}
{{- fail "config has an admin block, but the chart writes that for its probes. Use admin.port, admin.tokenSecret and admin.settings." }}
{{- end }}
{{- if regexMatch `(?m)^\s*drain_timeout\s*=` .Values.config }}
{{- fail "config sets drain_timeout, but the chart writes that to fit the grace period. Use shutdown.drainSeconds." }}
{{- end }}
{{- if and .Values.redis.urlSecret.name (regexMatch `(?m)^\s*cluster\s*\{` .Values.config) }}
{{- fail "config has a cluster block, but the chart writes one for redis.urlSecret. Move its other lines to redis.settings." }}
{{- end }}
{{- if and .Values.redis.settings (not .Values.redis.urlSecret.name) }}
{{- fail "redis.settings does nothing without redis.urlSecret.name." }}
{{- end }}
{{- $service := .Values.service }}
{{- if and $service.externalTrafficPolicy (eq $service.type "ClusterIP") }}
{{- fail "service.externalTrafficPolicy needs service.type NodePort or LoadBalancer." }}
{{- end }}
{{- if and $service.loadBalancerSourceRanges (ne $service.type "LoadBalancer") }}
{{- fail "service.loadBalancerSourceRanges needs service.type LoadBalancer." }}
{{- end }}
{{- range .Values.ports }}
{{- if eq (int .port) (int $.Values.admin.port) }}
{{- fail "ports lists the admin port, which is not for clients. It has a Service of its own." }}
{{- end }}
{{- if and .nodePort (eq $service.type "ClusterIP") }}
{{- fail "A nodePort needs service.type NodePort or LoadBalancer." }}
{{- end }}
{{- end }}
{{- end }}
