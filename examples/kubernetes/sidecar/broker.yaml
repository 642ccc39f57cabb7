apiVersion: v1
kind: Service
metadata:
  name: broker
spec:
  selector: {app.kubernetes.io/name: broker}
  ports:
    - {name: mqtt, port: 1883, targetPort: mqtt}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: broker
spec:
  serviceName: broker
  selector:
    matchLabels: {app.kubernetes.io/name: broker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: broker}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9883"}
    spec:
      terminationGracePeriodSeconds: 45 # drain_timeout, and then time for the broker to save
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1883
        runAsGroup: 1883
        fsGroup: 1883
        seccompProfile: {type: RuntimeDefault}
      # Kubernetes starts a native sidecar before the main container, and stops it after.
      # So the broker takes that place: it is there for the whole of sluice's drain.
      initContainers:
        - name: broker
          restartPolicy: Always
          image: eclipse-mosquitto:2
          command: [mosquitto, -c, /mosquitto/config/mosquitto.conf]
          startupProbe: # the kubelet cannot reach a loopback port
            exec:
              command: [mosquitto_sub, -h, 127.0.0.1, -p, "1884", -t, probe, -E]
            periodSeconds: 2
            failureThreshold: 60
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: broker, mountPath: /mosquitto/config, readOnly: true}
            - {name: data, mountPath: /mosquitto/data}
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
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 3
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: sluice, mountPath: /etc/sluice, readOnly: true} # not a subPath, which is never updated
      volumes:
        - name: sluice
          configMap: {name: broker-sluice}
        - name: broker
          configMap: {name: broker}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
