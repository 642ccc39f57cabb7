# A fleet that comes back all at once, and empties its queues.

listener "mqtt" {
  address = ":1883"
}

upstream "legacy" {
  addresses = ["broker:1883"]

  # 200 a second get in. Whoever would wait more than 20 s is told to come back.
  connects_per_second = 200
  connect_burst       = 50
  connect_wait        = "20s"

  # As much in flight as the broker can answer within 30 ms.
  max_inflight = 1024
  adaptive {
    target_latency = "30ms"
    min_inflight   = 16
  }
}

admin {}

policy "default" {
  to_broker {
    window = 8
    buffer = "32KiB" # the rest of a backlog stays on the device
  }
}

# The control room gets four turns for each of a device's.
policy "control-room" {
  match {
    username = ["scada"]
  }
  weight = 4
}
