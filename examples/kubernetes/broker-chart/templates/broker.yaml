apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}-mosquitto
data:
  mosquitto.conf: |
    listener 1884 127.0.0.1
    allow_anonymous true
---
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}
spec:
  selector:
    broker: {{ .Release.Name }}
  ports:
    - {name: mqtt, port: 1883, targetPort: mqtt}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
spec:
  strategy: {type: Recreate} # two brokers at once would split the clients between them
  selector:
    matchLabels:
      broker: {{ .Release.Name }}
  template:
    metadata:
      labels:
        broker: {{ .Release.Name }}
        {{- include "sluice.podLabel" .Subcharts.sluice | nindent 8 }}
    spec:
      terminationGracePeriodSeconds: {{ include "sluice.gracePeriod" .Subcharts.sluice | add 10 }} # the broker stops afterwards
      automountServiceAccountToken: false
      # Kubernetes stops a native sidecar after the other containers. As one, the broker is there for the whole drain.
      initContainers:
        - name: broker
          restartPolicy: Always
          image: eclipse-mosquitto:2
          command: [mosquitto, -c, /mosquitto/config/mosquitto.conf]
          resources:
            limits: {memory: 256Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 1883
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: mosquitto, mountPath: /mosquitto/config, readOnly: true}
      containers:
        {{- include "sluice.container" .Subcharts.sluice | nindent 8 }}
      volumes:
        - name: mosquitto
          configMap:
            name: {{ .Release.Name }}-mosquitto
        {{- include "sluice.volumes" .Subcharts.sluice | nindent 8 }}
