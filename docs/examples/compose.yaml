# One PostgreSQL server with its agent, restored by itself when its volume is lost. It needs the two images
# and the tidemark.env that docs/containers.md makes.
name: tidemark

x-restricted: &restricted
  pull_policy: never
  user: "999:999"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]

# The official image's own PGDATA differs from version 18 on. This one suits every version.
x-pgdata: &pgdata /var/lib/postgresql/pgdata

services:
  restore:
    <<: *restricted
    image: tidemark-postgres
    entrypoint: [tidemark]
    command: [restore, --if-empty, --pgdata, *pgdata, --port=5432]
    env_file: tidemark.env
    environment:
      TIDEMARK_NEW_UNTIL: ${TIDEMARK_NEW_UNTIL:-}
    volumes: &server
      - data:/var/lib/postgresql
      - socket:/var/run/postgresql

  agent:
    <<: *restricted
    image: tidemark
    command: [agent, --keep-trying, --source=host=/var/run/postgresql user=postgres, "--listen=:9715"]
    env_file: tidemark.env
    volumes:
      - socket:/var/run/postgresql
    depends_on:
      restore: {condition: service_completed_successfully}
    restart: unless-stopped
    stop_grace_period: 1m

  postgres:
    <<: *restricted
    image: tidemark-postgres
    environment:
      PGDATA: *pgdata
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-}
      # The socket, which only these services have, lets the agent replicate. All else needs a password.
      POSTGRES_INITDB_ARGS: --auth-local=trust --auth-host=scram-sha-256
    ports: ["127.0.0.1:5432:5432"]
    volumes: *server
    # Compose stops services in the reverse order, so the agent is still there for the last WAL.
    depends_on:
      restore: {condition: service_completed_successfully}
      agent: {condition: service_started}
    restart: unless-stopped
    stop_grace_period: 5m
    shm_size: 256m

  # docker compose run --rm --service-ports fork
  fork:
    <<: *restricted
    profiles: [fork]
    image: tidemark-postgres
    entrypoint: [tidemark]
    command: [fork]
    env_file: tidemark.env
    environment:
      TIDEMARK_PGDATA: *pgdata
      TIDEMARK_PORT: "5432"
      TIDEMARK_SET: listen_addresses=*
      TIDEMARK_STATE_DIR: /var/lib/postgresql/state
    ports: ["127.0.0.1:5433:5432"]
    volumes: [/var/lib/postgresql]
    stop_grace_period: 1m
    shm_size: 256m

volumes:
  data:
  socket:
