# Adds tidemark to the official PostgreSQL image, for the commands that start servers: restore, fork,
# pitr, undo and drill. Load Tidemark's own image first, as docs/containers.md shows.
#
#   docker build --tag tidemark-postgres --build-arg POSTGRES_IMAGE=postgres:18-trixie packaging
#
# Name the image that your server runs. Another major version cannot recover it, and another C library
# may sort its indexes differently.
ARG POSTGRES_IMAGE=postgres:18-trixie
ARG TIDEMARK_IMAGE=tidemark

FROM ${TIDEMARK_IMAGE} AS binary

FROM ${POSTGRES_IMAGE}
COPY --from=binary /usr/local/bin/tidemark /usr/local/bin/tidemark
COPY --from=binary /usr/share/licenses/tidemark /usr/share/licenses/tidemark
# The official Debian images have no certificate authorities, which a store behind TLS needs.
COPY --from=binary /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt

# The entry point, the stop signal and PGDATA stay the official image's, so this one can run the server
# too. That entry point hands any command other than postgres straight over.
