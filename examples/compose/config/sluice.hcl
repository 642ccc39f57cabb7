listener "mqtt" {
  address = ":1883"
}

upstream "legacy" {
  addresses = ["broker:1883"]
  protocol  = "3.1.1"
}

admin {
  address = ":9883"
  token   = env("SLUICE_ADMIN_TOKEN", "") # the status page needs one from outside the container
}
