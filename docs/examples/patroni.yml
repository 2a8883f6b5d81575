# What a site adds to each member's Patroni configuration; see ../patroni.md.
# Every --pgdata must be that member's postgresql.data_dir.

postgresql:
  create_replica_methods: [tidemark, basebackup]
  tidemark:
    command: >-
      /usr/bin/tidemark restore --config /etc/tidemark/tidemark.yaml --node main
      --pgdata /var/lib/postgresql/15/main --standby --no-start
    no_params: true
  recovery_conf:
    restore_command: /usr/bin/tidemark wal-fetch --config /etc/tidemark/tidemark.yaml --node main --standby %f %p

bootstrap:
  # Read once, when a cluster is made. Later, use `patronictl edit-config`.
  dcs:
    ignore_slots:
      - name: tidemark_0123abcd # the agent's slot
    postgresql:
      parameters:
        wal_keep_size: 1GB # what a new leader keeps until the agent reaches it

  # To make a cluster from the archive, choose one of these and set its time.
  #method: tidemark_restore
  #method: tidemark_copy

  # The formation itself, in place of a cluster that is gone.
  tidemark_restore:
    command: >-
      /usr/bin/tidemark restore --config /etc/tidemark/tidemark.yaml --node main
      --pgdata /var/lib/postgresql/15/main --target-time 2026-03-04T10:15:00Z --no-start
    no_params: true

  # A copy of the formation "shop". This cluster's tidemark.yaml names another.
  tidemark_copy:
    command: >-
      /usr/bin/tidemark pitr --config /etc/tidemark/tidemark.yaml --formation shop --node main
      --pgdata /var/lib/postgresql/15/main --target-time 2026-03-04T10:15:00Z --no-start
    no_params: true
