# Alerts for the metrics of package pairotel and of "pairedns syphon --listen".
# Page someone for the severity critical. Scrape at least once a minute.
# A pair's senders and syphons must reach the same Prometheus, with the same label pairedns_pair.
groups:
  - name: pairedns
    rules:
      # Each of these takes the first of three cases that applies:
      # 1. The process was not scraped five minutes ago, but was before. Only what it has counted since then is new.
      # 2. The counter has appeared, with a first value that increase() would miss.
      # 3. The counter was there five minutes ago.
      - record: pairedns:sent_messages:increase5m
        expr: |
          (messaging_client_sent_messages_total{pairedns_pair!=""} - last_over_time(messaging_client_sent_messages_total[1d] offset 5m) >= 0
            unless on (job, instance) pairedns_check offset 5m)
          or (messaging_client_sent_messages_total{pairedns_pair!=""} unless messaging_client_sent_messages_total offset 5m)
          or increase(messaging_client_sent_messages_total{pairedns_pair!=""}[5m])
      - record: pairedns:forwarded_messages:increase5m
        expr: |
          (pairedns_spool_forwarded_messages_total - last_over_time(pairedns_spool_forwarded_messages_total[1d] offset 5m) >= 0
            unless on (job, instance) pairedns_check offset 5m)
          or (pairedns_spool_forwarded_messages_total unless pairedns_spool_forwarded_messages_total offset 5m)
          or increase(pairedns_spool_forwarded_messages_total[5m])
      - record: pairedns:order_losses:increase5m
        expr: |
          (pairedns_order_losses_total - last_over_time(pairedns_order_losses_total[1d] offset 5m) >= 0
            unless on (job, instance) pairedns_check offset 5m)
          or (pairedns_order_losses_total unless pairedns_order_losses_total offset 5m)
          or increase(pairedns_order_losses_total[5m])

      # Sending
      - alert: PairednsSendsFailing
        expr: |
          sum by (job, instance, pairedns_pair, messaging_destination_name, error_type) (pairedns:sent_messages:increase5m{error_type!=""})
          / ignoring (error_type) group_left
          sum by (job, instance, pairedns_pair, messaging_destination_name) (pairedns:sent_messages:increase5m)
          > 0.01
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of the messages for {{ $labels.messaging_destination_name }} fail with {{ $labels.error_type }}.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#sends-fail

      - alert: PairednsFailedOver
        expr: max by (pairedns_pair) (pairedns_entities{pairedns_state="failed-over"}) > 0
        labels: {severity: warning}
        annotations:
          summary: A queue or topic of {{ $labels.pairedns_pair }} is down, and sends skip it.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#an-outage

      - alert: PairednsCannotPark
        expr: pairedns_check{pairedns_state="cannot-park"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.instance }} could park nothing if {{ $labels.pairedns_pair }} went down.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#the-check-fails

      - alert: PairednsCheckFindings
        expr: pairedns_check{pairedns_state="findings"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The check in {{ $labels.instance }} has found a fault. Its log names it.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#the-check-fails

      - alert: PairednsBacklogQueueUnsound
        expr: max by (pairedns_pair) (pairedns_backlog_unsound_queues) > 0
        labels: {severity: warning}
        annotations:
          summary: A backlog queue of {{ $labels.pairedns_pair }} has a setting that can lose or strand messages.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#the-check-fails

      - alert: PairednsBacklogQueueOut
        expr: max by (pairedns_pair) (pairedns_backlog_queues{pairedns_state="out-of-rotation"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A backlog queue of {{ $labels.pairedns_pair }} is full or unfit, or the secondary is in trouble.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#the-check-fails

      - alert: PairednsStandbyFailing
        expr: max by (pairedns_pair) (pairedns_standbys{pairedns_state="failing"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A standby of {{ $labels.pairedns_pair }} is full, is down, or differs from its entity.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#the-check-fails

      # The backlog
      - alert: PairednsNoSyphon
        expr: |
          count by (pairedns_pair) (pairedns_check)
          unless on (pairedns_pair) pairedns_syphons{pairedns_state="working"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No syphon works for {{ $labels.pairedns_pair }}, so whatever is parked stays parked.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#messages-stay-parked

      - alert: PairednsParkedWithoutSyphon
        expr: |
          sum by (pairedns_pair) (
            max_over_time(pairedns:sent_messages:increase5m{pairedns_route="backlog", error_type=""}[1d])
            or max_over_time(pairedns:forwarded_messages:increase5m{pairedns_route="backlog"}[1d])
          ) > 0
          unless on (pairedns_pair) pairedns_syphons{pairedns_state="working"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Messages for {{ $labels.pairedns_pair }} were parked in the past day, and no syphon works.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#messages-stay-parked

      # Only the syphon with the lease reports these four. The three minutes keep an alert firing while the lease moves.
      - alert: PairednsSyphonBlocked
        expr: max by (pairedns_pair) (max_over_time(pairedns_syphon_blocked[3m])) > 0
        for: 8m
        labels: {severity: warning}
        annotations:
          summary: Some parked messages for {{ $labels.pairedns_pair }} cannot move. The syphon's log says why.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#messages-stay-parked

      - alert: PairednsBacklogOld
        expr: max by (pairedns_pair) (max_over_time(pairedns_backlog_oldest_age_seconds[3m])) > 30 * 60
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A message for {{ $labels.pairedns_pair }} has been parked for over 30 minutes.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#messages-stay-parked

      - alert: PairednsMessagesStranded
        expr: max by (pairedns_pair) (max_over_time(pairedns_backlog_stranded_messages[3m])) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Messages for {{ $labels.pairedns_pair }} lie in queues past the syphon's BacklogQueueCount.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#changing-an-option

      - alert: PairednsDeadLetters
        expr: max by (pairedns_pair) (max_over_time(pairedns_backlog_dead_letters[3m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The backlog of {{ $labels.pairedns_pair }} has dead letters, which wait for you.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#dead-letters

      # Ordered entities
      - alert: PairednsOrderStillParking
        expr: |
          max by (pairedns_pair, messaging_destination_name) (pairedns_order_following) > 0
          unless on (pairedns_pair) pairedns_entities{pairedns_state="failed-over"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.messaging_destination_name }} is healthy but still parks, because the syphon is absent, behind or
            blocked.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#messages-stay-parked

      - alert: PairednsOrderLost
        expr: sum by (pairedns_pair, messaging_destination_name) (max_over_time(pairedns:order_losses:increase5m[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.messaging_destination_name }} has lost its order. The log line "order is lost" gives the cause.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/order.md#when-order-is-lost

      # The spool
      - alert: PairednsSpoolOld
        expr: pairedns_spool_oldest_age_seconds > 5 * 60
        labels: {severity: critical}
        annotations:
          summary: A message has waited on the disk of {{ $labels.instance }} for over 5 minutes.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/spool.md#what-to-do

      - alert: PairednsSpoolNearlyFull
        expr: pairedns_spool_disk_usage_bytes / pairedns_spool_disk_limit_bytes > 0.8 and pairedns_spool_messages > 0
        labels: {severity: critical}
        annotations:
          summary: The spool of {{ $labels.instance }} is over 80% full.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/spool.md#what-to-do

      - alert: PairednsSpoolUnwritable
        expr: pairedns_spool_unwritable > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.instance }} cannot write to its spool.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/spool.md#what-to-do

      - alert: PairednsSpoolSetAside
        expr: pairedns_spool_set_aside_files > 0
        labels: {severity: warning}
        annotations:
          summary: The spool of {{ $labels.instance }} has set files aside, which wait for you.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/spool.md#files-that-are-set-aside

      - alert: PairednsSpoolAbandoned
        expr: last_over_time(pairedns_spool_messages[1d]) > 0 unless pairedns_spool_messages
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: >-
            The spool of {{ $labels.instance }} held messages when it last reported. Unless another instance has opened
            its folder, they are still there.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#changing-an-option

      # Receiving. These need workers that call pairotel.Process or ProcessSessions: drop the first rule if yours do not.
      - alert: PairednsStandbyUnread
        expr: |
          sum by (messaging_destination_name) (
            max_over_time(pairedns:sent_messages:increase5m{pairedns_route="standby", error_type=""}[1d])
            or max_over_time(pairedns:forwarded_messages:increase5m{pairedns_route="standby"}[1d])
          ) > 0
          unless on (messaging_destination_name) pairedns_receiver_sides{pairedns_side="secondary", pairedns_state="healthy"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            The standby of {{ $labels.messaging_destination_name }} took messages in the past day, and no worker reads it.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#workers-fall-behind

      - alert: PairednsReceiverFailing
        expr: pairedns_receiver_sides{pairedns_state="failing"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.instance }} cannot receive {{ $labels.messaging_destination_name }} from the
            {{ $labels.pairedns_side }}.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#workers-fall-behind

      - alert: PairednsHandlersFailing
        expr: |
          sum by (job, messaging_destination_name) (rate(messaging_process_duration_seconds_count{pairedns_side!="", error_type!=""}[5m]))
          / sum by (job, messaging_destination_name) (rate(messaging_process_duration_seconds_count{pairedns_side!=""}[5m]))
          > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Most tries to handle a message of {{ $labels.messaging_destination_name }} fail.
          runbook_url: https://github.com/pairedns/pairedns/blob/main/docs/operating.md#workers-fall-behind
