# Several tenants on one broker, told apart by the usernames that it checks.

listener "mqtt" {
  address = ":1883"
}

upstream "legacy" {
  addresses           = ["broker:1883"]
  messages_per_second = 10000
  max_connections     = 5000
}

admin {}

quota "standard" {
  key                 = "username"
  messages_per_second = 200
  bytes_per_second    = "256KiB"
  max_connections     = 100
}

quota "premium" {
  key                 = "username"
  messages_per_second = 2000
  bytes_per_second    = "4MiB"
  max_connections     = 1000
}

policy "default" {
  quota           = "standard"
  max_packet_size = "256KiB"
}

policy "premium" {
  match {
    username = ["premium-*"]
  }
  quota  = "premium"
  weight = 3
}
