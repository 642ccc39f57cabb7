listener "mqtt" {
  address = ":1883"
}

upstream "legacy" {
  addresses = ["broker:1883"]
}

admin {
  address = ":9883"
}

log {
  format = "json"
}
