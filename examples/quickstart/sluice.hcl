listener "mqtt" {
  address = "127.0.0.1:0" # any free port
}

upstream "legacy" {
  addresses = [env("BROKER", "127.0.0.1:1883")]
}

admin {
  address = "127.0.0.1:0"
}

policy "small-devices" {
  match {
    client_id = ["device-*"]
  }
  to_client {
    window = 4
  }
}

policy "historian" {
  match {
    client_id = ["historian-*"]
  }
  backpressure {
    messages = 100
  }
}
