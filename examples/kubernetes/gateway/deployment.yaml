apiVersion: apps/v1
kind: Deployment
metadata:
  name: sluice
spec:
  replicas: 1 # each replica applies the upstream's limits in full, unless they share them as in ../replicas
  selector:
    matchLabels: {app.kubernetes.io/name: sluice}
  template:
    metadata:
      labels: {app.kubernetes.io/name: sluice}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9883"}
    spec:
      terminationGracePeriodSeconds: 35 # the pause, drain_timeout, and some to spare
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: sluice
          image: sluice
          args: [run, --config, /etc/sluice]
          ports:
            - {name: mqtt, containerPort: 1883}
            - {name: admin, containerPort: 9883}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          readinessProbe:
            httpGet: {path: /healthz, port: admin} # with /readyz, a stalled broker would take every replica out at once
            periodSeconds: 3
          lifecycle:
            preStop:
              sleep: {seconds: 5} # until the Service has stopped sending clients here
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/sluice, readOnly: true} # not a subPath, which is never updated
      volumes:
        - name: config
          configMap: {name: sluice}
