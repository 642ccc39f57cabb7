listener "mqtt" {
  address = ":1883"
}

# These limits hold for all replicas together.
upstream "legacy" {
  addresses           = ["broker:1883"]
  sessions            = "shared"
  max_inflight        = 512
  connects_per_second = 200
}

cluster {
  redis = "redis://:${env("REDIS_PASSWORD")}@sluice-redis:6379"
}

admin {
  address = ":9883"
}

log {
  format = "json"
}
