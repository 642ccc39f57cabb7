{{- /* The admin port has a Service of its own, so that a load balancer for the clients never exposes it. */ -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "sluice.fullname" . }}-admin
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "sluice.labels" . | nindent 4 }}
    app.kubernetes.io/component: admin
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "sluice.podLabel" . | nindent 4 }}
  ports:
    - name: admin
      port: {{ .Values.admin.port }}
      targetPort: {{ .Values.admin.port }}
