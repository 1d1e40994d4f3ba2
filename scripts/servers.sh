# shellcheck shell=bash
# Throwaway PostgreSQL and MySQL servers. Source this file, call `provide_servers`, and use
# $LADLE_TEST_POSTGRES and $LADLE_TEST_MYSQL. Whatever it starts is stopped when the shell exits.
#
# Servers from installed binaries also take the options in these two arrays, which a benchmark may set.
POSTGRES_OPTIONS=(-c fsync=off -c synchronous_commit=off -c full_page_writes=off)
MYSQL_OPTIONS=(--innodb-flush-log-at-trx-commit=0)

SCRIPTS=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=scripts/packages.sh
source "$SCRIPTS/packages.sh"

# The URLs of all MySQL servers that were provided. Containers give two.
MYSQL_URLS=()

server_directory='' postgres_pid='' mysql_pid='' started_pid='' started_port='' job_pid=''
as_server=(env) compose=() containers_started=''
server_password=$(od -An -N12 -tx1 /dev/urandom | tr -d ' \n')

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Takes the first of: URLs in the environment, installed binaries, containers, Debian's packages.
# With --containers it takes containers or fails.
provide_servers() {
    trap stop_servers EXIT
    trap 'exit 129' HUP
    trap 'exit 130' INT
    trap 'exit 143' TERM
    if [[ ${1-} == --containers ]]; then
        find_container_engine || fail "no container engine answers: start Docker or Podman, with Compose"
        start_containers
        return
    fi
    local packages=()
    [[ -n ${LADLE_TEST_POSTGRES-} ]] || postgres_bin >/dev/null || packages+=(postgresql)
    [[ -n ${LADLE_TEST_MYSQL-} ]] || mysql_server >/dev/null || packages+=(mariadb-server-core mariadb-client-core)
    if ((${#packages[@]})); then
        if find_container_engine; then
            start_containers keep-given
            return
        fi
        if ! command -v apt-get >/dev/null || ! install_packages "${packages[@]}"; then
            fail "no servers: install ${packages[*]}, start Docker, or set LADLE_TEST_POSTGRES and LADLE_TEST_MYSQL"
        fi
    fi
    [[ -n ${LADLE_TEST_POSTGRES-} ]] || start_postgres
    [[ -n ${LADLE_TEST_MYSQL-} ]] || start_mysql
    MYSQL_URLS=("$LADLE_TEST_MYSQL")
}

# Runs a command so that a signal stops it and its children at once. Bash would wait for a plain one.
run_stoppable() {
    local status=0
    set -m
    "$@" </dev/null &
    job_pid=$!
    set +m
    wait "$job_pid" || status=$?
    job_pid=''
    return "$status"
}

stop_servers() {
    trap '' HUP INT TERM
    {
        [[ -z $job_pid ]] || kill -TERM -- "-$job_pid"
        # The data is thrown away, so nothing is worth a clean shutdown.
        [[ -z $postgres_pid ]] || kill -QUIT "$postgres_pid"
        [[ -z $mysql_pid ]] || kill -KILL "$mysql_pid"
        [[ -z $started_pid ]] || kill -TERM "$started_pid"
        for pid in $job_pid $postgres_pid $mysql_pid $started_pid; do wait "$pid"; done
    } 2>/dev/null || true
    [[ -z $containers_started ]] || "${compose[@]}" down --volumes --timeout 1 >&2 || true
    [[ -z $server_directory ]] || rm -rf "$server_directory"
}

# Prints the path of a program, which distributions keep outside most users' PATH.
find_program() {
    PATH=$PATH:/usr/sbin:/usr/local/sbin:/usr/libexec command -v "$1"
}

# Prints the directory of PostgreSQL's server programs: those on PATH, else the newest installed.
postgres_bin() {
    local initdb
    while read -r initdb; do
        if [[ -x $initdb && -x ${initdb%/*}/postgres ]]; then
            echo "${initdb%/*}"
            return
        fi
    done < <(
        command -v initdb || true
        printf '%s\n' /usr/lib/postgresql/*/bin/initdb /usr/pgsql-*/bin/initdb \
            /{opt/homebrew,usr/local}/opt/postgresql*/bin/initdb | sort -rV
    )
    return 1
}

mysql_server() {
    find_program mariadbd || find_program mysqld
}

# The servers refuse to run as root, so root runs them as nobody, in a directory that nobody can reach.
make_server_directory() {
    [[ -z $server_directory ]] || return 0
    local parent=${TMPDIR:-/tmp}
    if ((EUID == 0)); then
        command -v setpriv >/dev/null || fail "running as root needs setpriv, from util-linux"
        as_server=(setpriv --reuid="$(id -u nobody)" --regid="$(id -g nobody)" --clear-groups)
    fi
    # A socket's path must be short, too.
    if ((${#parent} > 60)) || ! "${as_server[@]}" test -w "$parent"; then parent=/tmp; fi
    server_directory=$("${as_server[@]}" mktemp -d "$parent/ladle-servers.XXXXXX")
}

# Replaces this subshell with a server program that sees none of the user's PG* and MYSQL_* settings.
exec_server() {
    cd "$server_directory" || exit
    exec "${as_server[@]}" env -i PATH="$PATH" HOME="$server_directory" TMPDIR="$server_directory" LC_ALL=C \
        LD_LIBRARY_PATH="${LD_LIBRARY_PATH-}" "$@" </dev/null
}

fail_with_log() {
    tail -n 20 "$server_directory/$1.log" >&2
    fail "$1 did not start"
}

# start_on_free_port NAME READY-TEXT COMMAND...: sets started_pid and started_port. The server's own
# bind is the test of a port, since one that merely looks free may be taken a moment later.
start_on_free_port() {
    local name=$1 ready=$2 log=$server_directory/$1.log deadline=$((SECONDS + 120))
    shift 2
    while ((SECONDS < deadline)); do
        started_port=$((20000 + RANDOM % 6000))
        : >"$log"
        (exec_server "$@" "--port=$started_port") >>"$log" 2>&1 &
        started_pid=$!
        while ((SECONDS < deadline)) && kill -0 "$started_pid" 2>/dev/null; do
            if grep -q "$ready" "$log"; then
                echo "Started $name on 127.0.0.1:$started_port" >&2
                return
            fi
            sleep 0.1
        done
        grep -qi 'already in use' "$log" || break
    done
    fail_with_log "$name"
}

start_postgres() {
    make_server_directory
    local bin data=$server_directory/postgres
    bin=$(postgres_bin) || fail "PostgreSQL's initdb and postgres were not found"
    echo "$server_password" | "${as_server[@]}" tee "$server_directory/password" >/dev/null
    (exec_server "$bin/initdb" --pgdata="$data" --username=ladle --pwfile="$server_directory/password" \
        --auth=scram-sha-256 --encoding=UTF8 --no-locale --no-sync) \
        >"$server_directory/PostgreSQL.log" 2>&1 || fail_with_log PostgreSQL
    start_on_free_port PostgreSQL 'ready to accept connections' "$bin/postgres" -D "$data" \
        -c listen_addresses=127.0.0.1 -c unix_socket_directories="$server_directory" \
        -c logging_collector=off -c max_connections=300 "${POSTGRES_OPTIONS[@]}"
    postgres_pid=$started_pid started_pid=''
    export LADLE_TEST_POSTGRES=postgres://ladle:$server_password@127.0.0.1:$started_port/postgres
}

start_mysql() {
    make_server_directory
    local server name=MariaDB initialize
    server=$(mysql_server) || fail "neither mariadbd nor mysqld was found"
    local options=(--no-defaults --datadir="$server_directory/mysql" --skip-name-resolve)
    if [[ $("$server" --no-defaults --version) == *MariaDB* ]]; then
        initialize=("$(find_program mariadb-install-db || find_program mysql_install_db)" "${options[@]}" --skip-test-db)
    else
        name=MySQL
        options+=(--mysqlx=OFF --skip-log-bin)
        initialize=("$server" "${options[@]}" --initialize-insecure)
    fi
    (exec_server "${initialize[@]}") >"$server_directory/$name.log" 2>&1 || fail_with_log "$name"
    "${as_server[@]}" tee "$server_directory/user.sql" >/dev/null <<SQL
CREATE USER IF NOT EXISTS ladle@'%' IDENTIFIED BY '$server_password';
GRANT ALL ON *.* TO ladle@'%' WITH GRANT OPTION;
SQL
    start_on_free_port "$name" 'ready for connections' "$server" "${options[@]}" --bind-address=127.0.0.1 \
        --socket="$server_directory/mysql.sock" --pid-file="$server_directory/mysql.pid" \
        --init-file="$server_directory/user.sql" --character-set-server=utf8mb4 --max-connections=300 \
        "${MYSQL_OPTIONS[@]}"
    mysql_pid=$started_pid started_pid=''
    export LADLE_TEST_MYSQL=mysql://ladle:$server_password@127.0.0.1:$started_port/mysql
}

find_container_engine() {
    local engine
    for engine in docker podman; do
        if "$engine" info &>/dev/null && "$engine" compose version &>/dev/null; then
            compose=(env "LADLE_TEST_PASSWORD=$server_password" "$engine" compose
                --file "$SCRIPTS/../compose.yaml" --project-name "ladle-test-$$")
            return
        fi
    done
    return 1
}

# With `keep-given`, a server whose URL is in the environment gets no container.
start_containers() {
    [[ ${1-} == keep-given ]] || unset LADLE_TEST_POSTGRES LADLE_TEST_MYSQL
    local services=() service address
    [[ -n ${LADLE_TEST_POSTGRES-} ]] || services+=(postgres)
    if [[ -n ${LADLE_TEST_MYSQL-} ]]; then MYSQL_URLS=("$LADLE_TEST_MYSQL"); else services+=(mysql mariadb); fi
    containers_started=yes
    run_stoppable "${compose[@]}" up --detach --wait "${services[@]}" >&2 || fail "the containers did not start"
    for service in "${services[@]}"; do
        if [[ $service == postgres ]]; then
            address=$("${compose[@]}" port postgres 5432)
            export LADLE_TEST_POSTGRES=postgres://ladle:$server_password@127.0.0.1:${address##*:}/postgres
        else
            address=$("${compose[@]}" port "$service" 3306)
            MYSQL_URLS+=("mysql://root:$server_password@127.0.0.1:${address##*:}/mysql")
        fi
    done
    export LADLE_TEST_MYSQL=${MYSQL_URLS[0]}
}
