apiVersion: v1
kind: Service
metadata:
  name: sluice-redis
spec:
  selector: {app.kubernetes.io/name: sluice-redis}
  ports:
    - {name: redis, port: 6379}
---
# It keeps nothing on disk. After a restart the leases come back by themselves, and sessions without a record are kept.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sluice-redis
spec:
  strategy: {type: Recreate} # two at once would each lease out the whole of every limit
  selector:
    matchLabels: {app.kubernetes.io/name: sluice-redis}
  template:
    metadata:
      labels: {app.kubernetes.io/name: sluice-redis}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:7-alpine
          args: [--save, "", --maxmemory, 192mb, --maxmemory-policy, volatile-lru, --requirepass, $(REDIS_PASSWORD)]
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: sluice-redis, key: password}
          readinessProbe:
            tcpSocket: {port: 6379}
          resources:
            requests: {cpu: 50m, memory: 256Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
