# Throwaway servers for `scripts/test --containers`. Each gets a free port on loopback, which
# `docker compose port SERVICE PORT` prints. The health checks use TCP, since each image first runs a
# server without it to set itself up.
services:
  postgres:
    image: docker.io/library/postgres:17
    command: [postgres, -c, fsync=off, -c, max_connections=300]
    environment:
      POSTGRES_USER: ladle
      POSTGRES_PASSWORD: ${LADLE_TEST_PASSWORD:-ladle}
    ports: ["127.0.0.1::5432"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=ladle]
      interval: 1s
      retries: 120

  mysql:
    image: docker.io/library/mysql:8.4
    command: [--skip-log-bin, --innodb-flush-log-at-trx-commit=0, --max-connections=300]
    environment:
      MYSQL_ROOT_PASSWORD: ${LADLE_TEST_PASSWORD:-ladle}
    ports: ["127.0.0.1::3306"]
    healthcheck:
      test: [CMD, mysqladmin, ping, --host=127.0.0.1]
      interval: 1s
      retries: 120

  mariadb:
    image: docker.io/library/mariadb:11.4
    command: [--innodb-flush-log-at-trx-commit=0, --max-connections=300]
    environment:
      MARIADB_ROOT_PASSWORD: ${LADLE_TEST_PASSWORD:-ladle}
    ports: ["127.0.0.1::3306"]
    healthcheck:
      test: [CMD, healthcheck.sh, --connect, --innodb_initialized]
      interval: 1s
      retries: 120
