# Alerts for an NLDA archive. monitoring.md has what to do about each, under its name.
#
# One daemon at a time reports the fta_archive_ metrics. When another takes over, Prometheus may for a moment see both or neither.
# max and min hide the duplicate, and max_over_time keeps the gap from restarting an alert's "for" timer.
groups:
  - name: fta
    rules:
      - alert: FTADataUnreadable
        expr: max by (archive) (fta_archive_unreadable_stripes) > 0
        labels: { severity: critical }
        annotations:
          summary: "Stripes with too few sound shards within reach: {{ $value }}."

      - alert: FTAMarginLow
        expr: |
          min by (archive) (fta_archive_margin_shards)
          < clamp_min(max by (archive) (fta_archive_parity_shards - fta_archive_repair_threshold_shards), 1)
        labels: { severity: critical }
        annotations:
          summary: "The weakest stripe has a margin of {{ $value }}."

      - alert: FTARepairBehind
        expr: max by (archive) (max_over_time(fta_archive_due_stripes[5m])) > 0
        for: 12h
        labels: { severity: warning }
        annotations:
          summary: "Stripes have been due for repair for 12 hours; now {{ $value }}."

      - alert: FTAScrubBehind
        expr: |
          time() - max by (archive) (max_over_time(fta_archive_scrub_timestamp_seconds[5m])) > 30 * 86400
          and on (archive) max by (archive) (max_over_time(fta_archive_stored_bytes[5m])) > 0
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: "No whole scrub has begun in 30 days."

      - alert: FTASnapshotOld
        expr: |
          time() - max by (archive) (max_over_time(fta_archive_snapshot_timestamp_seconds[5m])) > 3 * 86400
          and on (archive) max by (archive) (max_over_time(fta_archive_stored_bytes[5m])) > 0
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "The catalog's snapshot has not been brought up to date in three days."

      - alert: FTAGCFailed
        expr: max by (archive) (max_over_time(fta_archive_task_failed{task="gc"}[5m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The last gc has failed."

      - alert: FTADisksDown
        expr: |
          max by (archive, host) (max_over_time(fta_archive_disks{state="down"}[2m])) > 0
          unless max by (archive, host) (max_over_time(fta_archive_disks{state="down"}[2m]))
          <= max by (archive, host) (max_over_time(fta_archive_outage_disks[2m]))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Disks that are down on {{ $labels.host }}: {{ $value }}."

      - alert: FTAGroupSilent
        expr: max by (archive, group, disk) (max_over_time(fta_archive_silent_group_info[2m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The placement group {{ $labels.group }} does not answer, although {{ $labels.disk }} is up."

      - alert: FTACapacityLow
        expr: max by (archive) (max_over_time(fta_archive_fullest_ratio[5m])) > 0.85
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The fullest part of the store is {{ $value | humanizePercentage }} full."

      - alert: FTACapacityCritical
        expr: max by (archive) (max_over_time(fta_archive_fullest_ratio[5m])) > 0.95
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The fullest part of the store is {{ $value | humanizePercentage }} full."

      - alert: FTAJobsFailing
        expr: |
          sum by (archive) (increase(fta_jobs_ended_total{state="failed"}[1h]))
          / sum by (archive) (increase(fta_jobs_ended_total{state!="cancelled"}[1h])) > 0.25
          and sum by (archive) (increase(fta_jobs_ended_total{state="failed"}[1h])) >= 3
        labels: { severity: warning }
        annotations:
          summary: "Of the jobs that ended in the last hour, {{ $value | humanizePercentage }} failed."

      - alert: FTAShardWritesFailing
        expr: sum by (archive, instance) (rate(fta_shard_errors_total{operation="write"}[10m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Disks keep refusing shards from {{ $labels.instance }}."

      - alert: FTAGPUFallback
        expr: |
          sum by (archive, instance) (fta_gpus{state="failed"}) > 0
          or sum by (archive, instance) (increase(fta_gpu_fallbacks_total[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: "The CPU has taken over from a GPU of {{ $labels.instance }}."

      - alert: FTAGPUWrong
        expr: sum by (archive, instance) (fta_gpus{state="doubted"}) > 0
        labels: { severity: critical }
        annotations:
          summary: "A GPU of {{ $labels.instance }} computed wrongly after some of its work was used."

      - alert: FTADaemonDown
        expr: max by (instance) (up{job="fta"}) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: FTAStoresUnreachable
        expr: max by (archive, instance) (fta_stores_reachable) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use the catalog or the cluster."

      - alert: FTAFileSystemHung
        expr: max by (archive, instance) (fta_hung_file_systems) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "A file system hangs on {{ $labels.instance }}."

      - alert: FTAArchiveUnreported
        expr: group by (archive) (max_over_time(fta_stores_reachable[1d])) unless on (archive) fta_archive_daemons
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "No daemon that is scraped reports on the archive, so its other alerts cannot fire."

      - alert: FTASweepBehind
        expr: |
          time() - max by (archive) (fta_archive_sweep_timestamp_seconds)
          > 3 * max by (archive) (fta_archive_sweep_interval_seconds + fta_archive_sweep_duration_seconds) + 3600
          or max by (archive) (fta_archive_sweep_timestamp_seconds) == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The margin and the defects are out of date, or unknown."
