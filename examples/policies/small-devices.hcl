# Devices with little memory, on slow links.

listener "mqtt" {
  address = ":1883"
}

upstream "legacy" {
  addresses = ["broker:1883"]
}

admin {}

policy "sensors" {
  match {
    client_id = ["sensor-*"]
  }
  maximum_qos    = 1
  max_keep_alive = "5m"

  to_client {
    window           = 2
    buffer           = "16KiB"
    bytes_per_second = "4KiB"
    qos0             = "drop" # readings that a device has no time for are not worth keeping
    ack_timeout      = "2m"
  }
}
