sluice:
  mode: sidecar
  readiness:
    requireBroker: true # this pod's broker is the only one that its sluice has
  config: |
    listener "mqtt" {
      address = ":1883"
    }

    upstream "broker" {
      addresses = ["127.0.0.1:1884"]
    }
