//! Real servers are killed in mid-query, and started again.

#[allow(dead_code)]
#[path = "../../../adapters/tests/adapters/own_servers/servers.rs"]
mod servers;

use futures::{StreamExt, TryStreamExt};
use ladle::ErrorKind;
use servers::{Site, free_port};

use super::{assert_fails, endless_sql, engine_at};
use crate::cli::{Run, Workdir, assert_has};
use crate::support::direct::Direct;
use crate::support::{SessionExt, eventually};

const COUNT: &str = "SELECT count(*) FROM s.t";

/// `busy` gives a row for each connection named `ladle` that is reading the endless view.
async fn kill_and_restart(site: &mut Site, start: &str, url: &str, busy: &str, signals: [&str; 2]) {
    let (engine, here) = (engine_at(url).await, Workdir::new());
    let mut session = engine.session();
    for signal in signals {
        let mut streaming = session.run("SELECT * FROM s.endless").await.unwrap();
        streaming.next().await.unwrap().unwrap();
        let silent = tokio::spawn(session.run("SELECT max(n) FROM s.endless").await.unwrap().collect());
        let command = here.spawn(&["--source", &format!("s={url}"), "-c", "SELECT max(n) FROM s.endless"]);
        let mut watcher = Direct::connect(url).await.unwrap();
        eventually("all three ran", async || watcher.run(busy).await.unwrap().len() == 3).await;
        // This leaves an idle connection, which dies too.
        assert_eq!(session.value(COUNT).await, "1000");

        tokio::task::block_in_place(|| site.stop_with(signal));
        let rest = streaming.try_for_each(|_| async { Ok(()) }).await;
        for error in [rest.unwrap_err(), silent.await.unwrap().unwrap_err()] {
            assert_fails(&error, ErrorKind::Unavailable, &["source s: ", "connect"]);
        }
        assert_has(&Run::of(command).failure(1), &["source s: ", "connect"]);
        let down = session.try_outcome(COUNT).await.unwrap_err();
        assert_fails(&down, ErrorKind::Unavailable, &["source s: cannot connect"]);

        site.serve(start, url).await;
        assert_eq!(session.value(COUNT).await, "1000");
    }
    // A restart between two queries goes unnoticed.
    tokio::task::block_in_place(|| site.stop());
    site.serve(start, url).await;
    assert_eq!(session.value(COUNT).await, "1000");
}

#[tokio::test(flavor = "multi_thread")]
async fn postgres() {
    let (mut site, port) = (Site::new(), free_port());
    site.run("initdb -D data -U admin -A trust -E UTF8 --no-locale --no-sync");
    let start = format!(
        "postgres -D data -p {port} -h 127.0.0.1 -k {} -c fsync=off -c shared_buffers=16MB",
        site.path()
    );
    let url = format!("postgres://admin@127.0.0.1:{port}/postgres");
    site.serve(&start, &url).await;
    Direct::connect(&url).await.unwrap().run(&endless_sql()).await.unwrap();
    let busy = "SELECT 1 FROM pg_stat_activity WHERE application_name = 'ladle' AND state = 'active'
                AND leader_pid IS NULL AND query LIKE '%t0%endless%'";
    // An immediate stop, which is a crash, and a fast one.
    kill_and_restart(&mut site, &start, &url, busy, ["QUIT", "INT"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn mariadb() {
    let (mut site, port) = (Site::new(), free_port());
    let dir = site.path().to_owned();
    let files = format!("--no-defaults --datadir={dir}/data --tmpdir={dir} --innodb-log-file-size=8M");
    site.run(&format!("mariadb-install-db {files} --auth-root-authentication-method=normal"));
    let start = format!(
        "mariadbd {files} --bind-address=127.0.0.1 --port={port} --socket={dir}/socket --performance-schema=ON"
    );
    let url = format!("mysql://root@127.0.0.1:{port}/test");
    site.serve(&start, &url).await;
    Direct::connect(&url).await.unwrap().run(&endless_sql()).await.unwrap();
    let busy = "SELECT 1 FROM information_schema.processlist JOIN performance_schema.session_connect_attrs
                ON processlist_id = id WHERE attr_name = 'program_name' AND attr_value = 'ladle'
                AND info LIKE '%t0%endless%'";
    kill_and_restart(&mut site, &start, &url, busy, ["KILL", "TERM"]).await;
}
