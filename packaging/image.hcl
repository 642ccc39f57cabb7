# Set SLUICE_UPSTREAM, or mount a folder of your own at /etc/sluice.

listener "mqtt" {
  address = ":1883"
}

upstream "broker" {
  addresses = [env("SLUICE_UPSTREAM")]
}

admin {
  address = ":9883"
  token   = env("SLUICE_ADMIN_TOKEN", "")
}
