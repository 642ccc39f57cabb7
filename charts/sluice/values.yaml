# "gateway" runs a Deployment in front of a broker. "sidecar" and "native-sidecar" run no pod: a parent chart adds
# sluice to its own with the named templates.
mode: gateway

image:
  repository: sluice # where you pushed it
  tag: "" # the chart's appVersion if empty
  pullPolicy: IfNotPresent

# Sluice's configuration. Running pods reload it. The chart adds drain_timeout, the admin block and, if there is a
# Redis, the cluster block.
config: |
  listener "mqtt" {
    address = ":1883"
  }

  upstream "broker" {
    addresses = ["broker:1883"]
  }

  log {
    format = "json"
  }

# One entry for each listener. An entry may also have a servicePort, which is otherwise the same, and a nodePort.
ports:
  - name: mqtt
    port: 1883

# Secrets with certificates and keys. Each is mounted at /etc/sluice-tls/NAME.
tlsSecrets: []

admin:
  port: 9883
  tokenSecret:
    name: ""
    key: token
  settings: "" # more lines of HCL for the admin block

redis:
  urlSecret:
    name: "" # with a name, the replicas share their limits
    key: url
  settings: "" # more lines of HCL for the cluster block

readiness:
  # If true, a pod is not ready while all its brokers are down or stalled. Replicas of one broker then leave the Service together.
  requireBroker: false

# A pod that is told to stop goes on accepting clients for pauseSeconds, until the Service has stopped sending them,
# and then drains for up to drainSeconds. Its grace period is both and 5 s.
shutdown:
  pauseSeconds: 5
  drainSeconds: 25

# Sluice lowers memory_limit to half of the container's limit. This one fits the default of 256 MiB.
resources:
  requests:
    cpu: 250m
    memory: 512Mi
  limits:
    memory: 512Mi

# Variables for env() in the configuration, in the form of a container's env.
env: []

securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
  seccompProfile:
    type: RuntimeDefault

# These two need the Prometheus operator. The labels are those by which your Prometheus selects them.
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}

prometheusRule:
  enabled: false
  labels: {}

# The rest is for the gateway only.

replicas: 1 # without Redis, each replica applies the upstream's limits in full

service:
  type: ClusterIP
  annotations: {}
  externalTrafficPolicy: "" # Local keeps the clients' addresses, for a NodePort or a LoadBalancer
  loadBalancerSourceRanges: []

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# A constraint without a labelSelector selects this release's pods.
topologySpreadConstraints:
  - topologyKey: topology.kubernetes.io/zone
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
  - topologyKey: kubernetes.io/hostname
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway

imagePullSecrets: []
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
