rule_files:
  - rules.yml
evaluation_interval: 1m

tests:
  - name: FTASnapshotOld waits for three days and six hours more; the test begins an hour before those days end
    interval: 5m
    input_series:
      - { series: 'fta_archive_snapshot_timestamp_seconds{archive="a",instance="fta1"}', values: -255600x100 }
      - { series: 'fta_archive_stored_bytes{archive="a",instance="fta1"}', values: 1x100 }
    alert_rule_test:
      - { eval_time: 6h50m, alertname: FTASnapshotOld, exp_alerts: [] }
      - eval_time: 7h30m
        alertname: FTASnapshotOld
        exp_alerts:
          - exp_labels: { archive: a, severity: warning }
            exp_annotations: { summary: "The catalog's snapshot has not been brought up to date in three days." }

  - name: FTASnapshotOld is quiet for an empty archive, and after a new snapshot
    interval: 5m
    input_series:
      - { series: 'fta_archive_snapshot_timestamp_seconds{archive="empty",instance="fta1"}', values: -255600x100 }
      - { series: 'fta_archive_stored_bytes{archive="empty",instance="fta1"}', values: 0x100 }
      - { series: 'fta_archive_snapshot_timestamp_seconds{archive="a",instance="fta2"}', values: -255600x60 18000x40 }
      - { series: 'fta_archive_stored_bytes{archive="a",instance="fta2"}', values: 1x100 }
    alert_rule_test:
      - { eval_time: 7h30m, alertname: FTASnapshotOld, exp_alerts: [] }

  - name: FTAGCFailed outlasts a change of reporter, and ends with a gc that succeeds
    interval: 1m
    input_series:
      - { series: 'fta_archive_task_failed{archive="a",instance="fta1",task="gc"}', values: 0x9 1x10 stale }
      - { series: 'fta_archive_task_failed{archive="a",instance="fta2",task="gc"}', values: _x22 1x20 0x30 }
      - { series: 'fta_archive_task_failed{archive="a",instance="fta2",task="repair"}', values: 1x80 }
    alert_rule_test:
      - { eval_time: 20m, alertname: FTAGCFailed, exp_alerts: [] }
      - eval_time: 27m
        alertname: FTAGCFailed
        exp_alerts:
          - exp_labels: { archive: a, severity: warning }
            exp_annotations: { summary: "The last gc has failed." }
      - { eval_time: 1h, alertname: FTAGCFailed, exp_alerts: [] }
