apiVersion: v2
name: broker
description: Mosquitto with sluice in the same pod
version: 0.1.0
kubeVersion: ">=1.30.0-0"
dependencies:
  - name: sluice
    version: 0.1.0
    repository: file://../../../charts/sluice
