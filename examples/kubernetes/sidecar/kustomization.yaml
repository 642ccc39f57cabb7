apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [broker.yaml]
images:
  - {name: sluice, newName: sluice, newTag: dev} # where you pushed it
configMapGenerator:
  - {name: broker-sluice, files: [sluice.hcl]}
  - {name: broker, files: [mosquitto.conf]}
generatorOptions:
  disableNameSuffixHash: true # a new name would restart the pod; sluice reloads by itself
