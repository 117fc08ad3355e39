# promtool test rules alerts.test.yml. Each case has a moment when the alert is quiet, then one when it fires.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a daemon that stays away, not one that restarts
    interval: 1m
    input_series:
      - series: 'up{job="toleraid", instance="a"}'
        values: 1 0 1 0 0 0 0
    alert_rule_test:
      - {alertname: ToleraidDown, eval_time: 4m, exp_alerts: []}
      - alertname: ToleraidDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: "toleraid", instance: "a", severity: critical}
            exp_annotations:
              summary: The daemon at a does not answer. See its log.

  - name: an engine that stays dead
    interval: 1m
    input_series:
      - series: 'toleraid_engine_up{array="tank"}'
        values: 1 0 1 0 0 0 0
    alert_rule_test:
      - {alertname: ToleraidEngineDown, eval_time: 4m, exp_alerts: []}
      - alertname: ToleraidEngineDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {array: "tank", severity: critical}
            exp_annotations:
              summary: The engine of tank is dead or stuck, and requests wait. See the log.

  - name: an engine that stops reporting, not a clock that is behind
    interval: 1m
    input_series:
      - series: 'toleraid_snapshot_timestamp_seconds{array="tank"}'
        values: 0+60x3 180x8
      - series: 'toleraid_snapshot_timestamp_seconds{array="behind"}'
        values: -600+60x12
    alert_rule_test:
      - {alertname: ToleraidEngineDown, eval_time: 4m, exp_alerts: []}
      - alertname: ToleraidEngineDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {array: "tank", severity: critical}
            exp_annotations:
              summary: The engine of tank is dead or stuck, and requests wait. See the log.

  - name: an engine that died and came back
    interval: 1m
    input_series:
      - series: 'toleraid_engine_exits_total{array="tank"}'
        values: 0 0 0 1 1
    alert_rule_test:
      - {alertname: ToleraidEngineCrashed, eval_time: 2m, exp_alerts: []}
      - alertname: ToleraidEngineCrashed
        eval_time: 4m
        exp_alerts:
          - exp_labels: {array: "tank", severity: warning}
            exp_annotations:
              summary: The engine of tank died within the last hour. See the log.

  - name: a failed array, at once
    interval: 1m
    input_series:
      - series: 'toleraid_array_state{array="tank", state="failed"}'
        values: 0 1
      - series: 'toleraid_array_state{array="tank", state="clean"}'
        values: 1 0
    alert_rule_test:
      - {alertname: ToleraidArrayFailed, eval_time: 0m, exp_alerts: []}
      - alertname: ToleraidArrayFailed
        eval_time: 1m
        exp_alerts:
          - exp_labels: {array: "tank", state: "failed", severity: critical}
            exp_annotations:
              summary: tank gives I/O errors. Check the cables, enclosure and controller.

  - name: the last parity is spent
    interval: 1m
    input_series:
      - series: 'toleraid_array_redundancy_members{array="tank"}'
        values: 2 1 1 0 0
    alert_rule_test:
      - {alertname: ToleraidNoRedundancy, eval_time: 2m, exp_alerts: []}
      - alertname: ToleraidNoRedundancy
        eval_time: 4m
        exp_alerts:
          - exp_labels: {array: "tank", severity: critical}
            exp_annotations:
              summary: tank loses data if one more drive fails. See toleraid status.

  - name: degraded for five minutes, not for one
    interval: 1m
    input_series:
      - series: 'toleraid_array_redundancy_members{array="tank"}'
        values: 2 1 2x5 1x6
      - series: 'toleraid_array_parity_members{array="tank"}'
        values: 2x15
    alert_rule_test:
      - {alertname: ToleraidArrayDegraded, eval_time: 7m, exp_alerts: []}
      - alertname: ToleraidArrayDegraded
        eval_time: 14m
        exp_alerts:
          - exp_labels: {array: "tank", severity: warning}
            exp_annotations:
              summary: tank has less than full redundancy. See toleraid status.

  - name: a member that fails
    interval: 1m
    input_series:
      - series: 'toleraid_member_state{array="tank", path="/dev/sdb", state="failed"}'
        values: 0 0 1 1
      - series: 'toleraid_member_state{array="tank", path="/dev/sdc", state="active"}'
        values: 1x3
    alert_rule_test:
      - {alertname: ToleraidMemberLost, eval_time: 1m, exp_alerts: []}
      - alertname: ToleraidMemberLost
        eval_time: 3m
        exp_alerts:
          - exp_labels: {array: "tank", path: "/dev/sdb", state: "failed", severity: warning}
            exp_annotations:
              summary: /dev/sdb of tank is failed. Reconnect or replace it.

  - name: a member that lags off and on, not one that lagged once
    interval: 1m
    input_series:
      - series: 'toleraid_member_state{array="tank", path="/dev/sdb", state="lagging"}'
        values: 0x15 1 0 1 0 1 0 1 0 1 0 1 0 1 0
      - series: 'toleraid_member_state{array="tank", path="/dev/sdc", state="lagging"}'
        values: 0x20 1 0x8
    alert_rule_test:
      - {alertname: ToleraidMemberLagging, eval_time: 18m, exp_alerts: []}
      - alertname: ToleraidMemberLagging
        eval_time: 29m
        exp_alerts:
          - exp_labels: {array: "tank", path: "/dev/sdb", state: "lagging", severity: warning}
            exp_annotations:
              summary: Writes to tank go on without /dev/sdb. Replace it if that lasts.

  - name: a drive that is slow whenever it is busy, not one spike, nor one sample
    interval: 1m
    input_series:
      - series: 'toleraid_member_slowdown{array="tank", path="/dev/sdb"}'
        values: 20 stale 20 stale 20 stale 20 stale 20 stale 20 stale 20 stale 20 stale
      - series: 'toleraid_member_slowdown{array="tank", path="/dev/sdc"}'
        values: 1x5 900 1x9
      - series: 'toleraid_member_slowdown{array="tank", path="/dev/sdd"}'
        values: stale 50 stale
    alert_rule_test:
      - {alertname: ToleraidSlowDrive, eval_time: 6m, exp_alerts: []}
      - alertname: ToleraidSlowDrive
        eval_time: 15m
        exp_alerts:
          - exp_labels: {array: "tank", path: "/dev/sdb", severity: warning}
            exp_annotations:
              summary: /dev/sdb of tank is 20.0 times slower than its peers. Check its cable and SMART data.

  - name: a member that holds its operations
    interval: 1m
    input_series:
      - series: 'toleraid_member_stalled_seconds{array="tank", path="/dev/sdb"}'
        values: 0 3 25
    alert_rule_test:
      - {alertname: ToleraidMemberHung, eval_time: 1m, exp_alerts: []}
      - alertname: ToleraidMemberHung
        eval_time: 2m
        exp_alerts:
          - exp_labels: {array: "tank", path: "/dev/sdb", severity: warning}
            exp_annotations:
              summary: /dev/sdb of tank has stopped answering. Run toleraid doctor.

  - name: a member that hangs again and again is one alert, which ends
    interval: 1m
    input_series:
      - series: 'toleraid_member_stalled_seconds{array="tank", path="/dev/sdb"}'
        values: 0 12 0x8 12 0x30
    alert_rule_test:
      - alertname: ToleraidMemberHung
        eval_time: 9m
        exp_alerts:
          - exp_labels: {array: "tank", path: "/dev/sdb", severity: warning}
            exp_annotations:
              summary: /dev/sdb of tank has stopped answering. Run toleraid doctor.
      - {alertname: ToleraidMemberHung, eval_time: 28m, exp_alerts: []}

  - name: a degraded array stays one alert across a restart, and a member's brief return
    interval: 1m
    input_series:
      - series: 'toleraid_array_redundancy_members{array="tank"}'
        values: 1x6 stale 1 2 1 2x20
      - series: 'toleraid_array_parity_members{array="tank"}'
        values: 2x6 stale 2x23
    alert_rule_test:
      - alertname: ToleraidArrayDegraded
        eval_time: 9m
        exp_alerts:
          - exp_labels: {array: "tank", severity: warning}
            exp_annotations:
              summary: tank has less than full redundancy. See toleraid status.
      - {alertname: ToleraidArrayDegraded, eval_time: 28m, exp_alerts: []}

  - name: new read errors, not old ones
    interval: 1m
    input_series:
      - series: 'toleraid_member_read_errors_total{array="tank", path="/dev/sdb"}'
        values: 4 4 4 5
    alert_rule_test:
      - {alertname: ToleraidReadErrors, eval_time: 2m, exp_alerts: []}
      - alertname: ToleraidReadErrors
        eval_time: 3m
        exp_alerts:
          - exp_labels: {array: "tank", path: "/dev/sdb", severity: warning}
            exp_annotations:
              summary: /dev/sdb of tank failed reads. Replace it if the count keeps rising.

  - name: errors that reach clients
    interval: 1m
    input_series:
      - series: 'toleraid_request_errors_total{array="tank"}'
        values: 0 0 2
    alert_rule_test:
      - {alertname: ToleraidRequestErrors, eval_time: 1m, exp_alerts: []}
      - alertname: ToleraidRequestErrors
        eval_time: 2m
        exp_alerts:
          - exp_labels: {array: "tank", severity: critical}
            exp_annotations:
              summary: Clients of tank got errors. See the log.

  - name: staged writes that stay refused, not those refused for a moment
    interval: 1m
    input_series:
      - series: 'toleraid_stage_kept_bytes{array="tank"}'
        values: 0 4096 4096 0 4096x6
    alert_rule_test:
      - {alertname: ToleraidStageKeepsWrites, eval_time: 8m, exp_alerts: []}
      - alertname: ToleraidStageKeepsWrites
        eval_time: 9m
        exp_alerts:
          - exp_labels: {array: "tank", severity: warning}
            exp_annotations:
              summary: Members of tank refuse staged writes, which are safe for now. See toleraid status.

  - name: a staged write that grows old, not one spike, a busy stage or a kept write
    interval: 1m
    input_series:
      - series: 'toleraid_stage_oldest_write_seconds{array="tank"}'
        values: 0 70 0 30+60x4
      - series: 'toleraid_stage_kept_bytes{array="tank"}'
        values: 0x7
      - series: 'toleraid_stage_oldest_write_seconds{array="busy"}'
        values: 5x7
      - series: 'toleraid_stage_oldest_write_seconds{array="full"}'
        values: 90+60x7
      - series: 'toleraid_stage_kept_bytes{array="full"}'
        values: 4096x7
    alert_rule_test:
      - {alertname: ToleraidStageStalled, eval_time: 5m, exp_alerts: []}
      - alertname: ToleraidStageStalled
        eval_time: 6m
        exp_alerts:
          - exp_labels: {array: "tank", severity: warning}
            exp_annotations:
              summary: Staged writes of tank take over a minute to get in place. See toleraid top.

  - name: a rebuild that stands still, not one that has ended
    interval: 1m
    input_series:
      - series: 'toleraid_work_done_bytes{array="tank", work="rebuild"}'
        values: 0+100x10 1000x20
      - series: 'toleraid_work_done_bytes{array="tank", work="scrub"}'
        values: 0+100x15 stale
    alert_rule_test:
      - {alertname: ToleraidWorkStalled, eval_time: 20m, exp_alerts: []}
      - alertname: ToleraidWorkStalled
        eval_time: 30m
        exp_alerts:
          - exp_labels: {array: "tank", work: "rebuild", severity: warning}
            exp_annotations:
              summary: The rebuild of tank has not moved for 15 minutes. See the log.

  - name: damage that a scrub left
    interval: 1m
    input_series:
      - series: 'toleraid_last_scrub_bad_rows{array="tank"}'
        values: 0 3
    alert_rule_test:
      - {alertname: ToleraidScrubFoundDamage, eval_time: 0m, exp_alerts: []}
      - alertname: ToleraidScrubFoundDamage
        eval_time: 1m
        exp_alerts:
          - exp_labels: {array: "tank", severity: critical}
            exp_annotations:
              summary: A scrub left 3 bad rows in tank. Run toleraid scrub --repair --wait.

  - name: lost and disputed blocks
    interval: 1m
    input_series:
      - series: 'toleraid_array_lost_bytes{array="tank"}'
        values: 0 4096
      - series: 'toleraid_array_disputed_bytes{array="tank"}'
        values: 0 4096x10
    alert_rule_test:
      - {alertname: ToleraidDataLost, eval_time: 0m, exp_alerts: []}
      - alertname: ToleraidDataLost
        eval_time: 1m
        exp_alerts:
          - exp_labels: {array: "tank", severity: critical}
            exp_annotations:
              summary: Blocks of tank are lost, and give I/O errors. Run toleraid damage.
      - {alertname: ToleraidDataDisputed, eval_time: 2m, exp_alerts: []}
      - alertname: ToleraidDataDisputed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {array: "tank", severity: critical}
            exp_annotations:
              summary: Blocks of tank disagree with their parity. Run toleraid scrub --repair --wait.
