# First: kubectl create secret generic sluice-redis --from-literal=password=$(openssl rand -hex 16)
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../gateway, redis.yaml, budget.yaml]
replicas:
  - {name: sluice, count: 3}
configMapGenerator:
  - name: sluice
    behavior: replace
    files: [sluice.hcl]
generatorOptions:
  disableNameSuffixHash: true
patches:
  - target: {kind: Deployment, name: sluice}
    patch: |
      - op: add
        path: /spec/template/spec/containers/0/env
        value:
          - name: REDIS_PASSWORD
            valueFrom:
              secretKeyRef: {name: sluice-redis, key: password}
