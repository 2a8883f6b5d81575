# The configuration of the tidemark-agent@NODE services. Any option in
# `man tidemark` can be set here. A command that is given no repository
# reads this file too.
#
# Every user can read this file. Put secrets, such as AWS_ACCESS_KEY_ID,
# AWS_SECRET_ACCESS_KEY and PGPASSWORD, in /etc/tidemark/credentials.env, with
# mode 600.

# Required: a bucket, or a directory that the postgres user can write to. It has
# no default, because it must outlive this host.
#repo: s3://backups/pg
#s3-endpoint: https://s3.example.com

#formation: shop
#retention: 10 days
#backup-schedule: "30 2 * * *"
#ship-interval: 60s

# A node's section beats the top level. A node without one is the server that
# plain psql would find.
#nodes:
#  coordinator:
#    source: host=/var/run/postgresql port=5432
#  worker1:
#    source: host=/var/run/postgresql port=5433
