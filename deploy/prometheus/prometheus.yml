# A whole config for Prometheus. In one that you have already, add the rule file and the job.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

scrape_configs:
  # The rule FTADaemonDown goes by this name.
  - job_name: fta
    static_configs:
      # Every daemon that has metrics_listen: any of them may be the one that reports on the archive.
      - targets: ["fta1:9770", "fta2:9770"]
