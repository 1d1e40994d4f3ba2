//! What needs a server set up in a particular way: TLS, logins, a standby, a pooler, or quiet.
#![cfg(unix)]

mod servers;
mod strict_mariadb;

use ladle_adapters::{Adapter, ChangeMarker, Expr, SourceErrorKind, SourceQuery, TableName};
use servers::{Site, free_port};

use crate::connections::refusal;
use crate::support::{Derive, Writer, eventually, ints, read, scan};

const PASSWORD: &str = "p@ss/w:rd%";
const ENCODED: &str = "p%40ss%2Fw%3Ard%25";
const TABLES: &str = "CREATE TABLE t (n int PRIMARY KEY, secret int); INSERT INTO t VALUES (1, 0), (2, 0);
    CREATE TABLE digits (d int); INSERT INTO digits VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
    CREATE VIEW hundreds AS SELECT a.d FROM digits a, digits b, digits c;
    CREATE VIEW endless AS SELECT a.d, repeat('x', 500) AS filler FROM hundreds a, hundreds b, hundreds c, hundreds d";

async fn scan_of(adapter: &dyn Adapter, name: &str) -> SourceQuery {
    let entry =
        adapter.list_tables().await.unwrap().into_iter().find(|entry| entry.name.table == name).unwrap();
    scan(adapter.describe(&entry.name).await.unwrap().into())
}

/// Does all that a query may ask of an adapter, cancelling included.
async fn exercise(url: &str) {
    let adapter = ladle_adapters::open(url).unwrap();
    adapter.check_connection().await.unwrap_or_else(|error| panic!("{url}: {error}"));
    let (table, endless) = (scan_of(&*adapter, "t").await, scan_of(&*adapter, "endless").await);
    assert!(adapter.statistics(&table.tables[0], &[0]).await.unwrap().rows.is_some());
    adapter.change_marker(&table.tables[0]).await.unwrap();
    let work = async |_| {
        let mut reader = adapter.reader(Default::default()).await.unwrap();
        reader.row_id_ranges(&table.tables[0]).await.unwrap();
        drop(reader.read(&endless).await.unwrap());
        assert_eq!(read(&mut reader, &table.totals([Expr::count_rows()])).await.unwrap(), ints([[2]]));
    };
    futures::future::join_all((0..4).map(work)).await;
    adapter.close().await;
}

async fn refused(url: &str, cause: &str) {
    let error = refusal(url).await;
    assert!(error.to_string().contains(cause), "{url}: {error}");
}

async fn marker(url: &str, table: TableName) -> Option<ChangeMarker> {
    let adapter = ladle_adapters::open(url).unwrap();
    adapter.change_marker(&adapter.describe(&table).await.unwrap()).await.unwrap()
}

/// Variables cannot be set safely in a process with threads, so the test binary runs itself.
fn connects_with(url: &str, variables: &[(&str, &str)]) -> bool {
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    child
        .args(["--ignored", "--exact", "own_servers::connect_as_a_child"])
        .env_clear()
        .env("HOME", "/nonexistent");
    let output = child.env("LADLE_TEST_URL", url).envs(variables.iter().copied()).output().unwrap();
    String::from_utf8_lossy(&output.stdout).contains(" 1 passed")
}

#[tokio::test]
#[ignore = "other tests run it with an environment of their own"]
async fn connect_as_a_child() {
    if let Ok(url) = std::env::var("LADLE_TEST_URL") {
        ladle_adapters::open(&url).unwrap().check_connection().await.unwrap();
    }
}

#[tokio::test]
async fn postgres() {
    let (mut site, port) = (Site::new(), free_port());
    let dir = site.path().to_owned();
    site.run("initdb -D data -U admin -A trust -E UTF8 --no-locale --no-sync");
    let rules = "local all all trust\nlocal replication all trust\nhostssl all ann 127.0.0.1/32 scram-sha-256\n\
                 hostnossl all bob 127.0.0.1/32 scram-sha-256\nhostssl all carol 127.0.0.1/32 cert\n";
    site.write("data/pg_hba.conf", rules);
    let common = format!("-h 127.0.0.1 -k {dir} -c fsync=off -c autovacuum=off -c shared_buffers=16MB");
    let tls = format!(
        "-c ssl=on -c ssl_cert_file={dir}/localhost.crt -c ssl_key_file={dir}/localhost.key -c ssl_ca_file={dir}/ca.crt"
    );
    let (start, admin) = (
        format!("postgres -D data -p {port} {common} {tls}"),
        format!("postgres://admin@/postgres?host={dir}&port={port}"),
    );
    site.serve(&start, &admin).await;
    let users = format!(
        "CREATE USER ann PASSWORD '{PASSWORD}'; CREATE USER bob PASSWORD 'bob'; CREATE USER carol;
         GRANT SELECT ON t, endless TO ann, carol; GRANT SELECT (n) ON t TO bob; GRANT SELECT ON endless TO bob"
    );
    let mut writer =
        Writer::open(&format!("postgres://admin@{}:{port}/postgres", dir.replace('/', "%2F"))).await;
    writer.run(&format!("{TABLES}; {users}")).await;

    let ann = |host: &str, parameters: &str| {
        format!("postgres://ann:{ENCODED}@{host}:{port}/postgres?{parameters}")
    };
    for parameters in [
        "",
        "sslmode=allow",
        "sslmode=require&channel_binding=require",
        &format!("sslmode=verify-ca&sslrootcert={dir}/ca.crt"),
    ] {
        exercise(&ann("127.0.0.1", parameters)).await;
    }
    let full = format!("sslmode=verify-full&sslrootcert={dir}/ca.crt");
    exercise(&ann("localhost", &full)).await;
    exercise(&format!(
        "postgres://carol@localhost:{port}/postgres?{full}&sslcert={dir}/carol.crt&sslkey={dir}/carol.key"
    ))
    .await;
    exercise(&format!("postgres://bob:bob@127.0.0.1:{port}/postgres")).await;
    refused(&format!("postgres://bob:bob@127.0.0.1:{port}/postgres?sslmode=require"), "pg_hba.conf").await;
    refused(&ann("127.0.0.1", "sslmode=disable"), "no encryption").await;
    refused(&ann("127.0.0.1", &full), "not valid for name").await;
    refused(&ann("localhost", "sslmode=verify-full"), "certificate").await;
    refused(&ann("localhost", &format!("sslmode=require&sslrootcert={dir}/other.crt")), "certificate").await;
    let wrong = refusal(&format!("postgres://ann:hunter2@127.0.0.1:{port}/postgres")).await;
    assert_eq!(
        (wrong.kind(), &*wrong.to_string()),
        (SourceErrorKind::Authentication, "password authentication failed for user \"ann\"")
    );

    let bare = format!("postgres://ann@127.0.0.1:{port}/postgres");
    site.write(".pgpass", &format!("127.0.0.1:{port}:*:ann:{}", PASSWORD.replace(':', "\\:")));
    assert!(!connects_with(&bare, &[]));
    assert!(connects_with(&bare, &[("PGPASSWORD", PASSWORD)]) && connects_with(&bare, &[("HOME", &dir)]));
    assert!(connects_with(&bare.replace("ann", "ann:${SECRET}"), &[("SECRET", PASSWORD)]));
    assert!(connects_with("${WHOLE}", &[("WHOLE", &ann("127.0.0.1", ""))]));

    let reader = ladle_adapters::open(&ann("127.0.0.1", "")).unwrap();
    let denied = reader.analyze_at_source(&scan_of(&*reader, "t").await.tables[0]).await.unwrap_err();
    assert!(denied.to_string().contains("permission denied"), "{denied}");

    // Two server connections take turns among four readers.
    let pooler = free_port();
    site.write("users.txt", "\"bob\" \"bob\"");
    let settings = "pool_mode = transaction\ndefault_pool_size = 2\nauth_type = scram-sha-256\nauth_file = users.txt\nunix_socket_dir =";
    let databases = format!("[databases]\npostgres = host=127.0.0.1 port={port}");
    site.write(
        "pooler.ini",
        &format!("{databases}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {pooler}\n{settings}\n"),
    );
    let pooled = format!("postgres://bob:bob@127.0.0.1:{pooler}/postgres");
    site.serve("pgbouncer pooler.ini", &pooled).await;
    exercise(&pooled).await;
    refused(&format!("{pooled}?sslmode=require"), "does not support TLS").await;
    assert_eq!(refusal(&pooled.replace(":bob", ":hunter2")).await.kind(), SourceErrorKind::Authentication);
    site.stop();

    let (other, table) = (free_port(), || TableName::in_schema("public", "t"));
    site.run(&format!("pg_basebackup -D standby -R -c fast --no-sync -h {dir} -p {port} -U admin"));
    let standby = format!("postgres://bob:bob@127.0.0.1:{other}/postgres");
    site.serve(&format!("postgres -D standby -p {other} {common}"), &standby).await;
    exercise(&standby).await;
    assert_eq!(marker(&standby, table()).await, None);
    site.stop();

    let before = marker(&admin, table()).await;
    exercise(&admin).await;
    assert!(before.is_some() && marker(&admin, table()).await == before, "reading changes nothing");
    site.stop();
    site.run("openssl req -new -key localhost.key -subj /CN=localhost -out bare.csr");
    site.run("openssl x509 -req -in bare.csr -CA ca.crt -CAkey ca.key -out localhost.crt");
    site.serve(&start, &admin).await;
    assert_ne!(marker(&admin, table()).await, before);
    // The certificate now has no extensions, and so version 1.
    exercise(&ann("127.0.0.1", "sslmode=require")).await;
}

#[tokio::test]
async fn mariadb() {
    let (mut site, port) = (Site::new(), free_port());
    let dir = site.path().to_owned();
    let files = format!(
        "--no-defaults --datadir={dir}/data --tmpdir={dir} --innodb-log-file-size=8M --innodb-buffer-pool-size=16M"
    );
    site.run(&format!("mariadb-install-db {files} --auth-root-authentication-method=normal --skip-test-db"));
    let odd = "--sql-mode=ANSI,NO_BACKSLASH_ESCAPES,PAD_CHAR_TO_FULL_LENGTH,ONLY_FULL_GROUP_BY --autocommit=0 --max-allowed-packet=64K";
    let plain = format!(
        "mariadbd {files} --bind-address=127.0.0.1 --port={port} --socket={dir}/socket --skip-name-resolve {odd}"
    );
    let admin = format!("mysql://root@localhost/?socket={dir}/socket");
    site.serve(
        &format!(
            "{plain} --ssl-cert={dir}/localhost.crt --ssl-key={dir}/localhost.key --ssl-ca={dir}/ca.crt"
        ),
        &admin,
    )
    .await;
    let users = format!(
        "CREATE USER ann IDENTIFIED BY '{PASSWORD}' REQUIRE SSL; CREATE USER bob IDENTIFIED BY 'bob'; CREATE USER carol REQUIRE X509;
         GRANT SELECT ON bank.* TO ann, carol; GRANT SELECT (n) ON t TO bob; GRANT SELECT ON endless TO bob"
    );
    Writer::open(&admin)
        .await
        .run(&format!("CREATE DATABASE bank; USE bank; {TABLES}; {users}; COMMIT"))
        .await;

    let ann = |host: &str, parameters: &str| format!("mysql://ann:{ENCODED}@{host}:{port}/bank?{parameters}");
    let authority = format!("ssl-ca={dir}/ca.crt");
    for parameters in ["", "ssl-mode=REQUIRED", &authority, &format!("ssl-mode=verify_ca&{authority}")] {
        exercise(&ann("127.0.0.1", parameters)).await;
    }
    let identity = format!("ssl-mode=VERIFY_IDENTITY&{authority}");
    exercise(&ann("localhost", &identity)).await;
    exercise(&format!(
        "mariadb://carol@localhost:{port}/bank?{identity}&ssl-cert={dir}/carol.crt&ssl-key={dir}/carol.key"
    ))
    .await;
    refused(&ann("127.0.0.1", "ssl-mode=DISABLED"), "Access denied").await;
    refused(&ann("127.0.0.1", &identity), "not valid for name").await;
    refused(&ann("localhost", "ssl-mode=VERIFY_IDENTITY"), "certificate").await;
    refused(&ann("127.0.0.1", &format!("ssl-ca={dir}/other.crt")), "certificate").await;
    assert_eq!(
        refusal(&format!("mysql://ann:hunter2@127.0.0.1:{port}/bank")).await.kind(),
        SourceErrorKind::Authentication
    );

    let (bare, bob) =
        (format!("mysql://ann@127.0.0.1:{port}/bank"), format!("mysql://bob:bob@127.0.0.1:{port}/bank"));
    assert!(!connects_with(&bare, &[]) && connects_with(&bare, &[("MYSQL_PWD", PASSWORD)]));

    let limited = ladle_adapters::open(&bob).unwrap();
    let table = scan_of(&*limited, "t").await;
    let keys = table.keys(vec![crate::support::column(0)], ints((2..40_000).map(|n| [n])));
    assert_eq!(
        read(&mut limited.reader(Default::default()).await.unwrap(), &keys).await.unwrap(),
        ints([[2]])
    );
    assert!(!scan_of(&*limited, "endless").await.tables[0].repeatable, "its definition is hidden");
    assert!(limited.analyze_at_source(&table.tables[0]).await.is_err());

    // InnoDB tidies up for a while after a write.
    let (table, mut before) = (|| TableName::in_schema("bank", "t"), None);
    eventually("reading left the marker as it was", async || {
        before = marker(&bob, table()).await;
        exercise(&bob).await;
        before.is_some() && marker(&bob, table()).await == before
    })
    .await;
    site.stop();
    site.serve(&plain, &admin).await;
    assert_ne!(marker(&bob, table()).await, before);
    exercise(&bob).await;
    refused(&format!("{bob}?ssl-mode=REQUIRED"), "does not support TLS").await;
}
