# The rules that wait for hours, in longer steps. Run with `promtool test rules`.
rule_files:
  - rules.yml
evaluation_interval: 15m

tests:
  - name: FTARepairBehind outlasts a change of the daemon that reports
    interval: 1m
    input_series:
      - { series: 'fta_archive_due_stripes{archive="a",instance="fta1"}', values: 7x298 stale }
      - { series: 'fta_archive_due_stripes{archive="a",instance="fta2"}', values: _x302 7x500 }
    alert_rule_test:
      - { eval_time: 11h, alertname: FTARepairBehind, exp_alerts: [] }
      - eval_time: 12h1m
        alertname: FTARepairBehind
        exp_alerts:
          - exp_labels: { archive: a, severity: warning }
            exp_annotations: { summary: "Stripes have been due for repair for 12 hours; now 7." }

  - name: FTARepairBehind is quiet if repair catches up
    interval: 1m
    input_series:
      - { series: 'fta_archive_due_stripes{archive="a",instance="fta1"}', values: 7x600 0x30 7x200 }
    alert_rule_test:
      - { eval_time: 13h, alertname: FTARepairBehind, exp_alerts: [] }

  - name: FTAScrubBehind waits for 30 days and one more; the test begins an hour before those 30 end
    interval: 5m
    input_series:
      - { series: 'fta_archive_scrub_timestamp_seconds{archive="a",instance="fta1"}', values: -2588400x330 }
      - { series: 'fta_archive_stored_bytes{archive="a",instance="fta1"}', values: 1x330 }
    alert_rule_test:
      - { eval_time: 25h, alertname: FTAScrubBehind, exp_alerts: [] }
      - eval_time: 26h
        alertname: FTAScrubBehind
        exp_alerts:
          - exp_labels: { archive: a, severity: warning }
            exp_annotations: { summary: "No whole scrub has begun in 30 days." }

  - name: FTAScrubBehind is quiet for an empty archive
    interval: 5m
    input_series:
      - { series: 'fta_archive_scrub_timestamp_seconds{archive="a",instance="fta1"}', values: -2588400x330 }
      - { series: 'fta_archive_stored_bytes{archive="a",instance="fta1"}', values: 0x330 }
    alert_rule_test:
      - { eval_time: 26h, alertname: FTAScrubBehind, exp_alerts: [] }

  - name: FTASweepBehind allows for a sweep that takes hours
    interval: 1m
    input_series:
      - { series: 'fta_archive_sweep_timestamp_seconds{archive="a",instance="fta1"}', values: 1x600 }
      - { series: 'fta_archive_sweep_interval_seconds{archive="a",instance="fta1"}', values: 300x600 }
      - { series: 'fta_archive_sweep_duration_seconds{archive="a",instance="fta1"}', values: 7200x600 }
    alert_rule_test:
      - { eval_time: 8h, alertname: FTASweepBehind, exp_alerts: [] }
      - eval_time: 9h
        alertname: FTASweepBehind
        exp_alerts:
          - exp_labels: { archive: a, severity: warning }
            exp_annotations: { summary: "The margin and the defects are out of date, or unknown." }

  - name: FTASweepBehind fires if no sweep has ever ended
    interval: 1m
    input_series:
      - { series: 'fta_archive_sweep_timestamp_seconds{archive="a",instance="fta1"}', values: 0x70 }
      - { series: 'fta_archive_sweep_interval_seconds{archive="a",instance="fta1"}', values: 300x70 }
    alert_rule_test:
      - { eval_time: 50m, alertname: FTASweepBehind, exp_alerts: [] }
      - eval_time: 65m
        alertname: FTASweepBehind
        exp_alerts:
          - exp_labels: { archive: a, severity: warning }
            exp_annotations: { summary: "The margin and the defects are out of date, or unknown." }
