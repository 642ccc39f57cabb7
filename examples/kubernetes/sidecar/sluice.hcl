listener "mqtt" {
  address = ":1883"
}

upstream "legacy" {
  addresses = ["127.0.0.1:1884"]
  protocol  = "3.1.1"
}

admin {
  address = ":9883"
}
