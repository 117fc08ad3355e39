# Like alerts.test.yml, but a day at a step.
rule_files: [alerts.yml]
evaluation_interval: 1d
tests:
  - name: overdue from the last scrub
    interval: 1d
    input_series:
      - series: 'toleraid_last_scrub_timestamp_seconds{array="tank"}'
        values: 0x1 172800x50
      - series: 'toleraid_first_served_timestamp_seconds{array="tank"}'
        values: 1x52
    alert_rule_test:
      - {alertname: ToleraidScrubOverdue, eval_time: 42d, exp_alerts: []}
      - alertname: ToleraidScrubOverdue
        eval_time: 44d
        exp_alerts:
          - exp_labels: {array: "tank", severity: warning}
            exp_annotations:
              summary: tank has gone 41 days without a scrub. Run toleraid scrub.

  - name: overdue from the first start, if it was never scrubbed
    interval: 1d
    input_series:
      - series: 'toleraid_last_scrub_timestamp_seconds{array="tank"}'
        values: 0x50
      - series: 'toleraid_first_served_timestamp_seconds{array="tank"}'
        values: 1x50
    alert_rule_test:
      - {alertname: ToleraidScrubOverdue, eval_time: 40d, exp_alerts: []}
      - alertname: ToleraidScrubOverdue
        eval_time: 42d
        exp_alerts:
          - exp_labels: {array: "tank", severity: warning}
            exp_annotations:
              summary: tank has gone 41 days without a scrub. Run toleraid scrub.
