# Each alert gets one instance that is well and one that is not.
rule_files: [../../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="rrvq-headend",instance="well"}'
        values: 1x40
      - series: 'up{job="rrvq-headend",instance="ill"}'
        values: 0x40
    alert_rule_test:
      - alertname: RrvqDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical, job: rrvq-headend}
            exp_annotations:
              summary: It cannot be scraped.
  - interval: 1m
    input_series:
      - series: 'rrvq_headend_input_age_seconds{channel="one",instance="well"}'
        values: 0.04x40
      - series: 'rrvq_headend_input_age_seconds{channel="one",instance="ill"}'
        values: 0+60x40
    alert_rule_test:
      - alertname: RrvqReferenceLost
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical, channel: one}
            exp_annotations:
              summary: A channel has no input, so no home is measured on it.
  - interval: 1m
    input_series:
      - series: 'rrvq_headend_database_up{instance="well"}'
        values: 1x40
      - series: 'rrvq_headend_database_up{instance="ill"}'
        values: 0x40
    alert_rule_test:
      - alertname: RrvqDatabaseDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical}
            exp_annotations:
              summary: The database does not answer. Results wait in the homes.
  - interval: 1m
    input_series:
      - series: 'rrvq_headend_refusals_total{service="Results",code="ABORTED",instance="well"}'
        values: 7x40
      - series: 'rrvq_headend_refusals_total{service="Results",code="ABORTED",instance="ill"}'
        values: 0+5x40
    alert_rule_test:
      - alertname: RrvqUploadsRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, service: Results, code: ABORTED}
            exp_annotations:
              summary: Uploads are refused. ABORTED means that the database cannot be written.
  - interval: 1m
    input_series:
      - series: 'rrvq_headend_open_calls{instance="well"}'
        values: 3000x40
      - series: 'rrvq_headend_open_calls{instance="ill"}'
        values: 3500x40
      - series: 'rrvq_headend_max_calls{instance="well"}'
        values: 4000x40
      - series: 'rrvq_headend_max_calls{instance="ill"}'
        values: 4000x40
    alert_rule_test:
      - alertname: RrvqNearlyFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: Over 80% of the allowed calls are open.
  - interval: 1m
    input_series:
      - series: 'rrvq_headend_reply_seconds_bucket{kind="ladder",le="0.5",instance="well"}'
        values: 0+100x40
      - series: 'rrvq_headend_reply_seconds_bucket{kind="ladder",le="0.5",instance="ill"}'
        values: 0+90x40
      - series: 'rrvq_headend_reply_seconds_bucket{kind="ladder",le="1.0",instance="well"}'
        values: 0+100x40
      - series: 'rrvq_headend_reply_seconds_bucket{kind="ladder",le="1.0",instance="ill"}'
        values: 0+100x40
      - series: 'rrvq_headend_reply_seconds_bucket{kind="ladder",le="+Inf",instance="well"}'
        values: 0+100x40
      - series: 'rrvq_headend_reply_seconds_bucket{kind="ladder",le="+Inf",instance="ill"}'
        values: 0+100x40
    alert_rule_test:
      - alertname: RrvqSlowReplies
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, kind: ladder}
            exp_annotations:
              summary: Receivers wait long for what their maps are made from.
  - interval: 1m
    input_series:
      - series: 'rrvq_receiver_headend_up{instance="well"}'
        values: 1x40
      - series: 'rrvq_receiver_headend_up{instance="ill"}'
        values: 0x40
    alert_rule_test:
      - alertname: RrvqHeadendOutOfReach
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: A receiver measures without a reference.
  - interval: 1m
    input_series:
      - series: 'rrvq_receiver_outbox_results{instance="well"}'
        values: 5x40
      - series: 'rrvq_receiver_outbox_results{instance="ill"}'
        values: 0+60x40
    alert_rule_test:
      - alertname: RrvqOutboxBehind
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: Over a quarter of an hour of results waits for upload.
  - interval: 1m
    input_series:
      - series: 'rrvq_receiver_trimmed_results_total{loss="whole",instance="well"}'
        values: 0x40
      - series: 'rrvq_receiver_trimmed_results_total{loss="whole",instance="ill"}'
        values: 0x20 120x20
    alert_rule_test:
      - alertname: RrvqResultsDropped
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical, loss: whole}
            exp_annotations:
              summary: The disk limit drops results that were never uploaded.
  - interval: 1m
    input_series:
      - series: 'rrvq_receiver_shedding{instance="well"}'
        values: 0x25 1 0x15
      - series: 'rrvq_receiver_shedding{instance="ill"}'
        values: 1x40
    alert_rule_test:
      - alertname: RrvqReceiverOverloaded
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: A receiver cannot keep up, and guesses its maps.
  - interval: 1m
    input_series:
      - series: 'rrvq_receiver_frames_total{status="intact",instance="well"}'
        values: 0+1490x40
      - series: 'rrvq_receiver_frames_total{status="intact",instance="ill"}'
        values: 0+1200x40
      - series: 'rrvq_receiver_frames_total{status="missing",instance="well"}'
        values: 0+10x40
      - series: 'rrvq_receiver_frames_total{status="missing",instance="ill"}'
        values: 0+300x40
    alert_rule_test:
      - alertname: RrvqPictureDamaged
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: Over 5% of a home's frames are damaged or missing.
