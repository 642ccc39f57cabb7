apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, service.yaml]
images:
  - {name: sluice, newName: sluice, newTag: dev} # where you pushed it
configMapGenerator:
  - name: sluice
    files: [sluice.hcl]
generatorOptions:
  disableNameSuffixHash: true # a new name would restart the pods; sluice reloads by itself
