# Every *.hcl file in this folder is read, and read again when it changes.
# Check a change with: sluice validate --config /etc/sluice

listener "mqtt" {
  address = "127.0.0.1:1884" # ":1884", after a restart, takes clients from other hosts too
}

upstream "broker" {
  addresses = ["127.0.0.1:1883"]
}

admin {
  address = "127.0.0.1:9883"
}
