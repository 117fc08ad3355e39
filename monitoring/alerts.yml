# Prometheus alert rules for toleraid. docs/reference/metrics.md says how to install them.
# keep_firing_for makes one alert of a trouble that comes and goes, or of one that outlasts a restart.
groups:
  - name: toleraid
    rules:
      # A stopped daemon exports nothing, so this one needs the scrape job to be called toleraid.
      - alert: ToleraidDown
        expr: up{job="toleraid"} == 0
        for: 2m
        keep_firing_for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The daemon at {{ $labels.instance }} does not answer. See its log."

      - alert: ToleraidEngineDown
        expr: >
          toleraid_engine_up == 0
          or timestamp(toleraid_snapshot_timestamp_seconds) - toleraid_snapshot_timestamp_seconds > 60
          and changes(toleraid_snapshot_timestamp_seconds[2m]) == 0
        for: 2m
        keep_firing_for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The engine of {{ $labels.array }} is dead or stuck, and requests wait. See the log."

      - alert: ToleraidEngineCrashed
        expr: increase(toleraid_engine_exits_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The engine of {{ $labels.array }} died within the last hour. See the log."

      - alert: ToleraidArrayFailed
        expr: toleraid_array_state{state="failed"} == 1
        keep_firing_for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.array }} gives I/O errors. Check the cables, enclosure and controller."

      - alert: ToleraidNoRedundancy
        expr: toleraid_array_redundancy_members == 0
        for: 1m
        keep_firing_for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.array }} loses data if one more drive fails. See toleraid status."

      # Not the state, which would clear the alert for as long as a rebuild lasts.
      - alert: ToleraidArrayDegraded
        expr: toleraid_array_redundancy_members < toleraid_array_parity_members
        for: 5m
        keep_firing_for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.array }} has less than full redundancy. See toleraid status."

      - alert: ToleraidMemberLost
        expr: toleraid_member_state{state=~"failed|missing"} == 1
        for: 1m
        keep_firing_for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.path }} of {{ $labels.array }} is {{ $labels.state }}. Reconnect or replace it."

      # A share of the time, because such a drive tends to rejoin and fall behind again.
      - alert: ToleraidMemberLagging
        expr: avg_over_time(toleraid_member_state{state="lagging"}[15m]) > 0.25
        for: 2m
        keep_firing_for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Writes to {{ $labels.array }} go on without {{ $labels.path }}. Replace it if that lasts."

      # The median rides out both a spike, and the gaps while the member is idle.
      - alert: ToleraidSlowDrive
        expr: >
          quantile_over_time(0.5, toleraid_member_slowdown[15m]) >= 2
          and count_over_time(toleraid_member_slowdown[15m]) >= 5
        for: 5m
        keep_firing_for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.path }} of {{ $labels.array }} is {{ $value | printf "%.1f" }} times slower
            than its peers. Check its cable and SMART data.

      - alert: ToleraidMemberHung
        expr: toleraid_member_stalled_seconds > 10
        keep_firing_for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.path }} of {{ $labels.array }} has stopped answering. Run toleraid doctor."

      - alert: ToleraidReadErrors
        expr: increase(toleraid_member_read_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.path }} of {{ $labels.array }} failed reads. Replace it if the count keeps rising."

      - alert: ToleraidRequestErrors
        expr: increase(toleraid_request_errors_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Clients of {{ $labels.array }} got errors. See the log."

      - alert: ToleraidStageKeepsWrites
        expr: toleraid_stage_kept_bytes > 0
        for: 5m
        keep_firing_for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Members of {{ $labels.array }} refuse staged writes, which are safe for now. See toleraid status."

      # Twice the default member_timeout, which ends a wait for a hung member. Kept writes have the alert above.
      - alert: ToleraidStageStalled
        expr: toleraid_stage_oldest_write_seconds > 60 unless toleraid_stage_kept_bytes > 0
        for: 2m
        keep_firing_for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Staged writes of {{ $labels.array }} take over a minute to get in place. See toleraid top."

      - alert: ToleraidWorkStalled
        expr: >
          changes(toleraid_work_done_bytes[15m]) == 0
          and toleraid_work_done_bytes and toleraid_work_done_bytes offset 15m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.work }} of {{ $labels.array }} has not moved for 15 minutes. See the log."

      - alert: ToleraidDataLost
        expr: toleraid_array_lost_bytes > 0
        keep_firing_for: 15m
        labels: {severity: critical}
        annotations:
          summary: "Blocks of {{ $labels.array }} are lost, and give I/O errors. Run toleraid damage."

      - alert: ToleraidDataDisputed
        expr: toleraid_array_disputed_bytes > 0
        for: 5m
        keep_firing_for: 15m
        labels: {severity: critical}
        annotations:
          summary: "Blocks of {{ $labels.array }} disagree with their parity. Run toleraid scrub --repair --wait."

      # A monthly scrub, and ten days for it to run.
      - alert: ToleraidScrubOverdue
        expr: time() - (toleraid_last_scrub_timestamp_seconds > 0 or toleraid_first_served_timestamp_seconds) > 41 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.array }} has gone 41 days without a scrub. Run toleraid scrub."

      - alert: ToleraidScrubFoundDamage
        expr: toleraid_last_scrub_bad_rows > 0
        labels: {severity: critical}
        annotations:
          summary: "A scrub left {{ $value }} bad rows in {{ $labels.array }}. Run toleraid scrub --repair --wait."
