//! The secret, TLS, and what a plan carries.

use std::sync::{Arc, Mutex};

use ladle::cluster::Credentials;
use ladle::{Engine, ErrorKind};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::{Cluster, SECRET, source_options, with_secret};
use crate::cli::{Listener, Run, Workdir, assert_has};
use crate::support::{Fixture, SessionExt, fill};

const JOIN: &str = "SELECT count(*) FROM pg.t JOIN my.t USING (n) JOIN lite.t USING (n)";
const EXPLAINED: [&str; 4] =
    ["-c", "SET use_workers = always", "-c", "EXPLAIN ANALYZE SELECT * FROM pg.t JOIN my.t USING (n)"];

async fn with_tables() -> Fixture {
    let fixture = Fixture::new().await;
    fixture.run_on_all(&format!("CREATE TABLE t (n integer PRIMARY KEY); {}", fill("t", "n", 100))).await;
    fixture
}

fn run(command: &mut std::process::Command) -> Run {
    Run::of(command.spawn().unwrap())
}

#[test]
fn a_worker_needs_a_secret_and_off_loopback_a_certificate() {
    let here = Workdir::new();
    for arguments in [&["worker"][..], &["--workers", "127.0.0.1:1", "-c", "SELECT 1"]] {
        for secret in [None, Some("")] {
            let mut command = here.command(arguments);
            command
                .env_remove("LADLE_CLUSTER_SECRET")
                .envs(secret.map(|secret| ("LADLE_CLUSTER_SECRET", secret)));
            assert_has(&run(&mut command).failure(1), &["set LADLE_CLUSTER_SECRET"]);
        }
    }
    let refusal = |arguments: &[&str]| run(&mut with_secret(&here, arguments)).failure(1);
    assert_has(&refusal(&["worker", "--listen", "0.0.0.0:0"]), &["needs TLS"]);
    here.write("junk", "junk");
    assert_has(
        &refusal(&["worker", "--listen", "0", "--tls-cert", "junk", "--tls-key", "junk"]),
        &["cannot set up TLS"],
    );
    assert_has(&refusal(&["worker", "--listen", "0", "--cluster-ca", "junk"]), &["holds no certificate"]);
    assert_has(&here.run(&["worker", "--help"]).success(), &["default: 127.0.0.1:7433"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_secret_opens_a_worker() {
    let fixture = with_tables().await;
    let mut cluster = Cluster::on(&fixture);
    let guess = Credentials::new(&SECRET[..6]).unwrap();
    let error = Engine::new().use_workers(&cluster.addresses(), &guess).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Authentication);
    assert_has(&error.to_string(), &[cluster.addresses()[0], "refused the secret"]);

    // One that comes back with another is no mere absentee.
    let mut session = cluster.session(&fixture).await.with(&["use_workers = always"]).await;
    let address = cluster.workers.remove(0).address.clone();
    let _other = Listener::start(
        cluster.here.command(&["worker", "--listen", &address]).env("LADLE_CLUSTER_SECRET", "other"),
    );
    assert_eq!(session.try_outcome(JOIN).await.unwrap_err().kind(), ErrorKind::Authentication);
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_speak_tls_to_the_coordinator_and_to_each_other() {
    let (fixture, here) = (with_tables().await, Workdir::new());
    for name in ["cluster", "other"] {
        here.certificate(name, "-addext basicConstraints=critical,CA:FALSE");
    }
    let mut options = source_options(&fixture);
    options.extend(
        ["--tls-cert=cluster.crt", "--tls-key=cluster.key", "--cluster-ca=cluster.crt"].map(String::from),
    );
    let cluster = Cluster::start(here, &vec![options; 3]);
    let trusting = |option: &[&str]| run(cluster.coordinator(&fixture, &EXPLAINED).args(option));
    assert_has(&trusting(&["--cluster-ca=cluster.crt"]).success(), &["on 3 workers", "actual rows 100"]);
    for (option, cause) in [(&["--cluster-ca=other.crt"][..], "certificate"), (&[], "if it serves TLS")] {
        let alone = trusting(option);
        assert_has(&alone.stderr, &[cause, "runs here"]);
        assert!(!alone.success().contains("Gather"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plan_holds_no_url_and_a_cheap_query_sends_nothing() {
    let fixture = with_tables().await;
    let cluster = Cluster::on(&fixture);
    let (tap, worker) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), cluster.workers[0].address.clone());
    let (address, sent) = (tap.local_addr().unwrap().to_string(), Arc::new(Mutex::new(Vec::new())));
    let record = sent.clone();
    tokio::spawn(async move {
        while let Ok((near, _)) = tap.accept().await {
            let ((mut asks, mut back), record) = (near.into_split(), record.clone());
            let (mut answers, mut onward) = TcpStream::connect(&worker).await.unwrap().into_split();
            tokio::spawn(async move { tokio::io::copy(&mut answers, &mut back).await });
            tokio::spawn(async move {
                let mut bytes = Vec::new();
                while asks.read_buf(&mut bytes).await.is_ok_and(|count| count > 0) {
                    record.lock().unwrap().extend_from_slice(&bytes);
                    let _ = onward.write_all(&std::mem::take(&mut bytes)).await;
                }
            });
        }
    });
    let engine = fixture.engine().await;
    engine.use_workers(&[address], &Credentials::new(SECRET).unwrap()).await.unwrap();
    let text = || String::from_utf8_lossy(&sent.lock().unwrap()).into_owned();
    assert_eq!(engine.session().value(JOIN).await, "100");
    assert!(!text().contains("unique_keys"));
    assert_eq!(engine.session().with(&["use_workers = always"]).await.value(JOIN).await, "100");
    assert_has(&text(), &["unique_keys"]);
    let login = fixture.url("pg").split(['/', '@']).nth(2).unwrap();
    let password = login.split_once(':').map(|(_, password)| format!("{password}@"));
    for secret in ["postgres://", "mysql://", "lite.db", login].into_iter().chain(password.as_deref()) {
        assert!(!text().contains(secret), "{secret} was sent");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_with_another_database_is_refused_by_the_snapshot() {
    let (fixture, other) = (with_tables().await, with_tables().await);
    let cluster = Cluster::start(Workdir::new(), &[source_options(&fixture), source_options(&other)]);
    let mut session = cluster.session(&fixture).await.with(&["use_workers = always"]).await;
    let error = session.try_outcome(JOIN).await.unwrap_err();
    assert_has(
        &error.to_string(),
        &[&format!("worker {}: source pg", cluster.addresses()[1]), "same server and database"],
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_server_uses_workers_that_take_their_sources_from_a_shared_catalog() {
    let (fixture, here) = (with_tables().await, Workdir::new());
    let catalog = format!("--catalog={}", fixture.url("pg"));
    let cluster = Cluster::start(here, &vec![vec![catalog.clone()]; 2]);
    for name in ["one", "two"] {
        cluster.here.sqlite(name, &format!("CREATE TABLE t (n integer); {}", fill("t", "n", 10)));
        cluster.here.csv(&[&catalog, "-c", &format!("ATTACH '{name}' AS {name}")]);
    }
    let workers = format!("--workers={}", cluster.addresses().join(","));
    let mut serve =
        with_secret(&cluster.here, &["serve", "--listen=0", "--set=use_workers=always", &catalog, &workers]);
    let server = Listener::start(serve.env("LADLE_PASSWORD", "x"));
    let mut client =
        crate::support::direct::Direct::connect(&format!("postgres://ladle:x@{}/ladle", server.address))
            .await
            .unwrap();
    let plan = client
        .run("EXPLAIN ANALYZE SELECT * FROM one.t JOIN two.t USING (n)")
        .await
        .unwrap()
        .concat()
        .concat();
    assert_has(&plan, &["on 2 workers", "actual rows 10"]);
}
