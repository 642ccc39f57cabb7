# A fleet that comes back all at once, and empties its queues.
# The windows for messages and connects adapt by themselves, so they need no setting.

listener "mqtt" {
  address = ":1883"
}

upstream "legacy" {
  addresses = ["broker:1883"]

  # No more than 200 a second get in. Whoever would wait more than 20 s is told to come back.
  connects_per_second = 200
  connect_burst       = 50
  connect_wait        = "20s"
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

# The historian must get every reading, so the fleet goes no faster than it does.
policy "historian" {
  match {
    username = ["historian"]
  }
  backpressure {}
}
