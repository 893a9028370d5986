# Run with `promtool test rules`.
rule_files:
  - rules.yml
evaluation_interval: 1m

tests:
  - name: FTADataUnreadable counts them once while two daemons report
    interval: 1m
    input_series:
      - { series: 'fta_archive_unreadable_stripes{archive="a",instance="fta1"}', values: 0 3 }
      - { series: 'fta_archive_unreadable_stripes{archive="a",instance="fta2"}', values: 0 3 }
    alert_rule_test:
      - { eval_time: 0m, alertname: FTADataUnreadable, exp_alerts: [] }
      - eval_time: 1m
        alertname: FTADataUnreadable
        exp_alerts:
          - exp_labels: { archive: a, severity: critical }
            exp_annotations: { summary: "Stripes with too few sound shards within reach: 3." }

  - name: FTAMarginLow is quiet as far as lazy repair goes on purpose
    interval: 1m
    input_series:
      - { series: 'fta_archive_margin_shards{archive="a",instance="fta1"}', values: 24 6 5 }
      - { series: 'fta_archive_parity_shards{archive="a",instance="fta1"}', values: 24x2 }
      - { series: 'fta_archive_repair_threshold_shards{archive="a",instance="fta1"}', values: 18x2 }
    alert_rule_test:
      - { eval_time: 1m, alertname: FTAMarginLow, exp_alerts: [] }
      - eval_time: 2m
        alertname: FTAMarginLow
        exp_alerts:
          - exp_labels: { archive: a, severity: critical }
            exp_annotations: { summary: "The weakest stripe has a margin of 5." }

  - name: FTAMarginLow fires at no margin, whatever the threshold
    interval: 1m
    input_series:
      - { series: 'fta_archive_margin_shards{archive="a",instance="fta1"}', values: 1 0 }
      - { series: 'fta_archive_parity_shards{archive="a",instance="fta1"}', values: 2 2 }
      - { series: 'fta_archive_repair_threshold_shards{archive="a",instance="fta1"}', values: 2 2 }
    alert_rule_test:
      - { eval_time: 0m, alertname: FTAMarginLow, exp_alerts: [] }
      - eval_time: 1m
        alertname: FTAMarginLow
        exp_alerts:
          - exp_labels: { archive: a, severity: critical }
            exp_annotations: { summary: "The weakest stripe has a margin of 0." }

  - name: FTADisksDown passes over a reboot, and disks that are lost
    interval: 1m
    input_series:
      - { series: 'fta_archive_disks{archive="a",instance="fta1",host="h1",state="down"}', values: 2x20 }
      - { series: 'fta_archive_disks{archive="a",instance="fta1",host="h2",state="down"}', values: 9x8 0x11 }
      - { series: 'fta_archive_disks{archive="a",instance="fta1",host="h3",state="lost"}', values: 1x20 }
    alert_rule_test:
      - { eval_time: 14m, alertname: FTADisksDown, exp_alerts: [] }
      - eval_time: 16m
        alertname: FTADisksDown
        exp_alerts:
          - exp_labels: { archive: a, host: h1, severity: warning }
            exp_annotations: { summary: "Disks that are down on h1: 2." }

  - name: FTADisksDown waits for the end of a planned outage, unless more is down
    interval: 1m
    input_series:
      - { series: 'fta_archive_disks{archive="a",instance="fta1",host="h1",state="down"}', values: 6x50 }
      - { series: 'fta_archive_outage_disks{archive="a",instance="fta1",host="h1"}', values: 6x29 0x20 }
      - { series: 'fta_archive_disks{archive="a",instance="fta1",host="h2",state="down"}', values: 2x20 0x30 }
      - { series: 'fta_archive_outage_disks{archive="a",instance="fta1",host="h2"}', values: 1x20 0x30 }
    alert_rule_test:
      - eval_time: 20m
        alertname: FTADisksDown
        exp_alerts:
          - exp_labels: { archive: a, host: h2, severity: warning }
            exp_annotations: { summary: "Disks that are down on h2: 2." }
      - eval_time: 50m
        alertname: FTADisksDown
        exp_alerts:
          - exp_labels: { archive: a, host: h1, severity: warning }
            exp_annotations: { summary: "Disks that are down on h1: 6." }

  - name: FTAGroupSilent names the group, and passes over one that is soon freed
    interval: 1m
    input_series:
      - { series: 'fta_archive_silent_group_info{archive="a",instance="fta1",group="1.2f",disk="osd.3"}', values: 1x20 }
      - { series: 'fta_archive_silent_group_info{archive="a",instance="fta1",group="1.30",disk="osd.4"}', values: 1 1 stale }
    alert_rule_test:
      - { eval_time: 9m, alertname: FTAGroupSilent, exp_alerts: [] }
      - eval_time: 11m
        alertname: FTAGroupSilent
        exp_alerts:
          - exp_labels: { archive: a, group: "1.2f", disk: osd.3, severity: warning }
            exp_annotations: { summary: "The placement group 1.2f does not answer, although osd.3 is up." }

  - name: FTACapacityLow fires past 85%
    interval: 1m
    input_series:
      - { series: 'fta_archive_fullest_ratio{archive="a",instance="fta1"}', values: 0.85x19 0.9x20 }
    alert_rule_test:
      - { eval_time: 19m, alertname: FTACapacityLow, exp_alerts: [] }
      - eval_time: 36m
        alertname: FTACapacityLow
        exp_alerts:
          - exp_labels: { archive: a, severity: warning }
            exp_annotations: { summary: "The fullest part of the store is 90% full." }

  - name: FTACapacityCritical fires past 95%
    interval: 1m
    input_series:
      - { series: 'fta_archive_fullest_ratio{archive="a",instance="fta1"}', values: 0.9x9 0.96x10 }
    alert_rule_test:
      - { eval_time: 9m, alertname: FTACapacityCritical, exp_alerts: [] }
      - eval_time: 16m
        alertname: FTACapacityCritical
        exp_alerts:
          - exp_labels: { archive: a, severity: critical }
            exp_annotations: { summary: "The fullest part of the store is 96% full." }

  - name: FTAJobsFailing adds up the daemons
    interval: 1m
    input_series:
      - { series: 'fta_jobs_ended_total{archive="a",instance="fta1",state="failed"}', values: 0+1x60 }
      - { series: 'fta_jobs_ended_total{archive="a",instance="fta2",state="done"}', values: 0+1x60 }
      - { series: 'fta_jobs_ended_total{archive="a",instance="fta1",state="cancelled"}', values: 0+9x60 }
    alert_rule_test:
      - { eval_time: 1m, alertname: FTAJobsFailing, exp_alerts: [] }
      - eval_time: 1h
        alertname: FTAJobsFailing
        exp_alerts:
          - exp_labels: { archive: a, severity: warning }
            exp_annotations: { summary: "Of the jobs that ended in the last hour, 50% failed." }

  - name: FTAJobsFailing is quiet if most succeed
    interval: 1m
    input_series:
      - { series: 'fta_jobs_ended_total{archive="a",instance="fta1",state="failed"}', values: 0+1x60 }
      - { series: 'fta_jobs_ended_total{archive="a",instance="fta1",state="done"}', values: 0+9x60 }
    alert_rule_test:
      - { eval_time: 1h, alertname: FTAJobsFailing, exp_alerts: [] }

  - name: FTAShardWritesFailing passes over one burst, and failed reads
    interval: 1m
    input_series:
      - { series: 'fta_shard_errors_total{archive="a",instance="fta1",operation="write",cause="full"}', values: 0 5x29 5+1x30 }
      - { series: 'fta_shard_errors_total{archive="a",instance="fta1",operation="read",cause="missing"}', values: 0+1x60 }
    alert_rule_test:
      - { eval_time: 25m, alertname: FTAShardWritesFailing, exp_alerts: [] }
      - eval_time: 50m
        alertname: FTAShardWritesFailing
        exp_alerts:
          - exp_labels: { archive: a, instance: fta1, severity: warning }
            exp_annotations: { summary: "Disks keep refusing shards from fta1." }

  - name: FTAGPUFallback fires for a GPU that was given up
    interval: 1m
    input_series:
      - { series: 'fta_gpus{archive="a",instance="fta1",state="failed"}', values: 0 1 }
      - { series: 'fta_gpus{archive="a",instance="fta1",state="working"}', values: 2 1 }
    alert_rule_test:
      - { eval_time: 0m, alertname: FTAGPUFallback, exp_alerts: [] }
      - eval_time: 1m
        alertname: FTAGPUFallback
        exp_alerts:
          - exp_labels: { archive: a, instance: fta1, severity: warning }
            exp_annotations: { summary: "The CPU has taken over from a GPU of fta1." }

  - name: FTAGPUFallback fires for a fallback, though the GPU was started again
    interval: 1m
    input_series:
      - { series: 'fta_gpus{archive="a",instance="fta1",state="failed"}', values: 0x90 }
      - { series: 'fta_gpu_fallbacks_total{archive="a",instance="fta1"}', values: 0 0 1x88 }
    alert_rule_test:
      - { eval_time: 1m, alertname: FTAGPUFallback, exp_alerts: [] }
      - eval_time: 5m
        alertname: FTAGPUFallback
        exp_alerts:
          - exp_labels: { archive: a, instance: fta1, severity: warning }
            exp_annotations: { summary: "The CPU has taken over from a GPU of fta1." }
      - { eval_time: 80m, alertname: FTAGPUFallback, exp_alerts: [] }

  - name: FTAGPUWrong fires at once
    interval: 1m
    input_series:
      - { series: 'fta_gpus{archive="a",instance="fta1",state="doubted"}', values: 0 1 }
      - { series: 'fta_gpus{archive="a",instance="fta1",state="failed"}', values: 1 1 }
    alert_rule_test:
      - { eval_time: 0m, alertname: FTAGPUWrong, exp_alerts: [] }
      - eval_time: 1m
        alertname: FTAGPUWrong
        exp_alerts:
          - exp_labels: { archive: a, instance: fta1, severity: critical }
            exp_annotations: { summary: "A GPU of fta1 computed wrongly after some of its work was used." }

  - name: FTADaemonDown looks only at its own job
    interval: 1m
    input_series:
      - { series: 'up{job="fta",instance="fta1"}', values: 1 0x9 }
      - { series: 'up{job="node",instance="other"}', values: 0x10 }
    alert_rule_test:
      - { eval_time: 5m, alertname: FTADaemonDown, exp_alerts: [] }
      - eval_time: 7m
        alertname: FTADaemonDown
        exp_alerts:
          - exp_labels: { instance: fta1, severity: warning }
            exp_annotations: { summary: "fta1 does not answer." }

  - name: FTAStoresUnreachable names the daemon
    interval: 1m
    input_series:
      - { series: 'fta_stores_reachable{archive="a",instance="fta1"}', values: 1 0x9 }
      - { series: 'fta_stores_reachable{archive="a",instance="fta2"}', values: 1x10 }
    alert_rule_test:
      - { eval_time: 5m, alertname: FTAStoresUnreachable, exp_alerts: [] }
      - eval_time: 7m
        alertname: FTAStoresUnreachable
        exp_alerts:
          - exp_labels: { archive: a, instance: fta1, severity: critical }
            exp_annotations: { summary: "fta1 cannot use the catalog or the cluster." }

  - name: FTAFileSystemHung names the daemon, and lets a short hang pass
    interval: 1m
    input_series:
      - { series: 'fta_hung_file_systems{archive="a",instance="fta1"}', values: 0 1x4 0 }
      - { series: 'fta_hung_file_systems{archive="a",instance="fta2"}', values: 0 0 1 1 0x2 }
    alert_rule_test:
      - { eval_time: 2m, alertname: FTAFileSystemHung, exp_alerts: [] }
      - eval_time: 3m
        alertname: FTAFileSystemHung
        exp_alerts:
          - exp_labels: { archive: a, instance: fta1, severity: warning }
            exp_annotations: { summary: "A file system hangs on fta1." }
      - { eval_time: 6m, alertname: FTAFileSystemHung, exp_alerts: [] }

  - name: FTAArchiveUnreported fires when all daemons have gone
    interval: 1m
    input_series:
      - { series: 'fta_stores_reachable{archive="a",instance="fta1"}', values: 1x20 stale }
      - { series: 'fta_archive_daemons{archive="a",instance="fta1"}', values: 1x20 stale }
    alert_rule_test:
      - { eval_time: 25m, alertname: FTAArchiveUnreported, exp_alerts: [] }
      - eval_time: 32m
        alertname: FTAArchiveUnreported
        exp_alerts:
          - exp_labels: { archive: a, severity: critical }
            exp_annotations: { summary: "No daemon that is scraped reports on the archive, so its other alerts cannot fire." }
