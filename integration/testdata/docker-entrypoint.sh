#!/bin/sh
# Stands in for the official PostgreSQL image's entry point, with the steps that matter to Tidemark.
# TIDEMARK_TEST_ENTRYPOINT names a copy of the real one for the tests to run instead.
set -eu
mkdir -p "$PGDATA"
chmod 00700 "$PGDATA"
if [ ! -s "$PGDATA/PG_VERSION" ]; then
	echo "postgres:x:$(id -u):$(id -g)::/:/bin/false" >/tmp/passwd
	echo "$POSTGRES_PASSWORD" >/tmp/password
	# shellcheck disable=SC2086 # the options are meant to be split
	LD_PRELOAD=libnss_wrapper.so NSS_WRAPPER_PASSWD=/tmp/passwd NSS_WRAPPER_GROUP=/dev/null \
		initdb --username postgres --pwfile /tmp/password $POSTGRES_INITDB_ARGS
	echo "host all all all scram-sha-256" >>"$PGDATA/pg_hba.conf"
	# The set-up scripts get a server that is only on the socket, where the agent finds it too.
	pg_ctl --options "-c listen_addresses=" start
	pg_ctl --mode fast stop
fi
exec "$@"
