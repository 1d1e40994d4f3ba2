//! Ctrl-C and SIGTERM.

use std::io::Read;
use std::process::{Child, Command};

use super::output::with_endless_view;
use super::{Run, Workdir};
use crate::library::{SLOW_VIEWS, wait_for_slow_queries};
use crate::support::Fixture;

pub fn send(signal: &str, child: &Child) {
    assert!(
        Command::new("sh")
            .arg("-c")
            .arg(format!("kill -s {signal} {}", child.id()))
            .status()
            .unwrap()
            .success()
    );
}

#[tokio::test]
async fn a_signal_stops_the_query_at_the_source_and_keeps_the_old_file() {
    let fixture = Fixture::new().await;
    let here = Workdir::new();
    here.write("out.csv", "good");
    for (source, view) in SLOW_VIEWS {
        fixture.run(source, view).await;
        for (signal, status) in [("INT", 130), ("TERM", 143)] {
            let attach = format!("s={}", fixture.url(source));
            let child = here.spawn(&["--source", &attach, "--output", "out.csv", "-c", "SELECT * FROM slow"]);
            wait_for_slow_queries(&fixture, source, 1).await;
            send(signal, &child);
            Run::of(child).failure(status);
            wait_for_slow_queries(&fixture, source, 0).await;
            assert_eq!((here.files(), here.read("out.csv")), (vec!["out.csv".to_owned()], "good".to_owned()));
        }
    }
}

#[test]
fn ctrl_c_is_seen_while_nobody_reads_the_results() {
    let here = with_endless_view();
    let mut child = here.spawn(&["--source", "s=s.db", "-c", "SELECT * FROM numbers"]);
    child.stdout.as_mut().unwrap().read_exact(&mut [0; 10]).unwrap();
    send("INT", &child);
    assert_eq!(child.wait().unwrap().code(), Some(130));
}

#[test]
fn ctrl_c_is_seen_during_a_computation_that_never_pauses() {
    let here = Workdir::new();
    let sql = "SELECT 1; SELECT levenshtein(repeat('a', 2000000), repeat('b', 2000000))";
    let mut child = here.command(&["-c", sql]).env("TOKIO_WORKER_THREADS", "1").spawn().unwrap();
    child.stdout.as_mut().unwrap().read_exact(&mut [0; 10]).unwrap();
    std::thread::sleep(std::time::Duration::from_millis(300));
    send("INT", &child);
    assert_eq!(child.wait().unwrap().code(), Some(130));
}

#[test]
fn an_interrupted_demo_leaves_no_files() {
    let here = Workdir::new();
    let mut child = here.spawn(&["demo"]);
    child.stderr.as_mut().unwrap().read_exact(&mut [0; 10]).unwrap();
    send("INT", &child);
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert_eq!(here.files(), [""; 0]);
}
