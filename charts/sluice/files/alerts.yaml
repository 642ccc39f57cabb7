groups:
  - name: sluice
    rules:
      - alert: SluiceBrokerDown
        expr: sluice_broker_up == 0 unless sluice_broker_stalled == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach broker {{ $labels.address }}."

      - alert: SluiceBrokerStalled
        expr: sluice_broker_stalled == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Broker {{ $labels.address }} takes connections and answers nothing. New clients go to another address, if there is one.

      - alert: SluiceBrokerNotAnswering
        expr: sum by (instance) (increase(sluice_closes_total{reason="broker_ack_timeout"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: The broker left messages unanswered for ack_timeout, and their senders were closed.

      - alert: SluiceBrokerSlow
        expr: histogram_quantile(0.9, sum by (instance, le) (rate(sluice_ack_seconds_bucket{direction="to_broker"}[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One ack in ten takes the broker over a second. Look at its load, and at whether max_inflight is free to adapt.

      - alert: SluiceHoldingForLong
        expr: histogram_quantile(0.9, sum by (instance, policy, direction, le) (rate(sluice_hold_seconds_bucket[5m]))) > 10
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Messages of policy {{ $labels.policy }} wait over 10 s. sluice_waiting_connections names the limit.

      - alert: SluiceSubscriberGivenUp
        expr: sum by (instance, policy) (increase(sluice_backpressure_give_ups_total[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A subscriber of policy {{ $labels.policy }} stopped finishing messages, and the broker may be dropping them. The log names it.

      - alert: SluiceMemoryNearlySpent
        expr: sluice_memory_used_bytes / sluice_memory_limit_bytes > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Held messages fill memory_limit. The largest holders may be closed.

      - alert: SluiceDroppingMessages
        expr: sum by (instance, policy, cause) (increase(sluice_dropped_total{cause=~"buffer_full|too_large|properties"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Messages of policy {{ $labels.policy }} are dropped: {{ $labels.cause }}."

      - alert: SluiceCannotAccept
        expr: increase(sluice_accept_errors_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Accepting clients fails, most likely for want of file descriptors.

      - alert: SluiceConfigStale
        expr: sluice_config_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The last reload failed, so the file is not what is in force. The log says why.

      - alert: SluiceRedisUnreachable
        expr: sluice_cluster_reachable == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps its last shares, which no longer follow the load."
