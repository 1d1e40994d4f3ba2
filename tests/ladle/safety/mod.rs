//! The guarantees of docs/production.md.

mod altered;
mod cap;
mod faults;
mod files;
pub mod leftovers;
mod operators;
#[cfg(unix)]
mod own_servers;
mod timeouts;
mod writers;

use ladle::{Engine, Error, ErrorKind};

use crate::support::{Fixture, fill};

pub const SERVERS: [&str; 2] = ["pg", "my"];

/// A table `t` of a thousand rows, and a view `endless` over it that would take days to read.
fn endless_sql() -> String {
    format!(
        "CREATE TABLE t (n int PRIMARY KEY); {};
         CREATE VIEW endless AS SELECT a.n + b.n + c.n + d.n AS n, '{}' AS filler FROM t a, t b, t c, t d",
        fill("t", "n", 1000),
        "x".repeat(200)
    )
}

pub async fn endless_fixture() -> Fixture {
    let fixture = Fixture::new().await;
    fixture.run_on_all(&endless_sql()).await;
    fixture
}

fn with_options(url: &str, options: &str) -> String {
    format!("{url}{}{options}", if url.contains('?') { '&' } else { '?' })
}

/// An engine with one source, `s`.
async fn engine_at(url: &str) -> Engine {
    let engine = Engine::new();
    engine.attach("s", url).await.unwrap();
    engine
}

#[track_caller]
fn assert_fails(error: &Error, kind: ErrorKind, parts: &[&str]) {
    assert_eq!(error.kind(), kind, "{error}");
    crate::cli::assert_has(&error.to_string(), parts);
}
