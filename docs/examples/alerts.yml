# Prometheus rules for agents that run with --listen, scraped as job "tidemark".
groups:
  - name: tidemark
    rules:
      - alert: TidemarkAgentDown
        expr: up{job="tidemark"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The agent at {{ $labels.instance }} does not answer. Its slot keeps WAL on the server's disk."
      - alert: TidemarkNotArchiving
        expr: tidemark_healthy == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Node {{ $labels.node }} is not being archived. See the agent's log, or run tidemark doctor."
      - alert: TidemarkNoWindow
        expr: tidemark_window_seconds == 0 and tidemark_maintenance == 0
        for: 6h
        labels: {severity: critical}
        annotations:
          summary: "Node {{ $labels.node }} cannot be recovered at all."
      - alert: TidemarkSlotGrowing
        expr: tidemark_slot_retained_bytes > 10 * 1024 * 1024 * 1024
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The slot of node {{ $labels.node }} keeps {{ $value | humanize1024 }}B of WAL. Watch the server's disk."
      - alert: TidemarkBackupOld
        expr: tidemark_backup_age_seconds > 26 * 3600 and tidemark_maintenance == 0
        labels: {severity: warning}
        annotations:
          summary: "The last backup of node {{ $labels.node }} is {{ $value | humanizeDuration }} old."
      - alert: TidemarkFailing
        expr: increase(tidemark_failures_total{task!="ship"}[3h]) > 2
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.task }} task of node {{ $labels.node }} keeps failing."
      - alert: TidemarkDamage
        expr: tidemark_verify_success == 0
        labels: {severity: critical}
        annotations:
          summary: "tidemark verify found damage in the archive of node {{ $labels.node }}."
      - alert: TidemarkDrillFailedOrOld
        expr: min by (formation) (tidemark_drill_success) == 0 or min by (formation) (tidemark_drill_age_seconds) > 8 * 86400
        labels: {severity: warning}
        annotations:
          summary: "Formation {{ $labels.formation }} has not passed a drill lately."
      - alert: TidemarkMirrorBehind
        expr: tidemark_mirror_up == 0 or tidemark_mirror_age_seconds > 3600
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Mirror {{ $labels.mirror }} of node {{ $labels.node }} is behind."
