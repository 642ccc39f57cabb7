apiVersion: v2
name: sluice
description: An MQTT proxy that gives any broker and any client flow control
type: application
version: 0.1.0
appVersion: dev
kubeVersion: ">=1.30.0-0"
keywords: [mqtt, proxy, flow-control]
