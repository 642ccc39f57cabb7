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
        # Publishers that wait under automatic backpressure are no fault, and patience bounds their wait.
        expr: >-
          histogram_quantile(0.9, sum by (instance, policy, direction, le) (rate(sluice_hold_seconds_bucket[5m]))) > 10
          unless on (instance, policy, direction) (
            max_over_time(sluice_waiting_connections{limit="backpressure"}[5m]) > 0
            unless on (instance) (max_over_time(sluice_backpressure_waiting_publishers[5m]) > 0 and max_over_time(sluice_backpressure_subscribers[5m]) > 0)
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Messages of policy {{ $labels.policy }} wait over 10 s. sluice_waiting_connections names the limit.

      - alert: SluiceSubscriberMissingMessages
        expr: sum by (instance, policy) (increase(sluice_missed_messages_total[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The broker dropped or denied messages for a subscriber of policy {{ $labels.policy }}. `sluice status` names it, and says what would stop that.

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
          summary: Held messages fill memory_limit. Senders are slowed, and clients that have stalled may be closed.

      - alert: SluiceDroppingMessages
        expr: sum by (instance, policy, cause) (increase(sluice_dropped_total{cause=~"buffer_full|too_large|properties"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Messages of policy {{ $labels.policy }} are dropped: {{ $labels.cause }}."

      - alert: SluiceWritingOffMessages
        expr: sum by (instance, policy, direction) (rate(sluice_written_off_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Messages of policy {{ $labels.policy }} go unanswered, {{ $labels.direction }}. The broker may be denying them, or a device skips acks.

      - alert: SluiceCrowdingOut
        expr: sum by (instance) (increase(sluice_closes_total{reason="crowded_out"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Too many sockets wait to be accepted, and the oldest are closed. `sluice closes` shows their sources.

      - alert: SluiceIdentifiersShared
        expr: sum by (instance) (rate(sluice_closes_total{reason="taken_over"}[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Connections keep being taken over, as when two devices share an identifier. `sluice closes` names them.

      - alert: SluiceClientsFlapping
        expr: sum by (instance, policy) (rate(sluice_closes_total{reason="flapping"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Clients of policy {{ $labels.policy }} reconnect in a loop, and are refused for a while. `sluice closes` names them.

      - alert: SluiceBanInForceForLong
        expr: max(sluice_bans) > 0
        for: 24h
        labels: {severity: info}
        annotations:
          summary: Bans have been in force for a day. `sluice bans` lists them. A lasting one belongs in a policy, as deny = true.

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
