//! Python's drivers, and the load benchmark in brief.

use super::{Server, python, run_client};
use crate::cli::assert_has;
use crate::support::Fixture;

#[tokio::test(flavor = "multi_thread")]
async fn psycopg_asyncpg_and_sqlalchemy_work() {
    let fixture = Fixture::with_bank(0.004).await;
    let server = Server::on(&fixture);
    let mut script = python("tests/ladle/serve/drivers.py");
    run_client(script.env("LADLE_URL", server.url()).env("POSTGRES_URL", fixture.url("pg"))).success();
}

#[tokio::test(flavor = "multi_thread")]
async fn many_clients_get_right_answers_and_leave_nothing_open() {
    let fixture = Fixture::with_bank(0.01).await;
    let mut load = python("benches/load.py");
    load.env("LADLE", env!("CARGO_BIN_EXE_ladle")).env("LADLE_BENCH_DIR", std::env::temp_dir());
    load.args(["--clients=20", "--seconds=3", "--loaded", fixture.url("pg"), fixture.url("my")]);
    let report = run_client(load.arg(fixture.url("lite").trim_start_matches("sqlite://"))).success();
    assert_has(&report, &[" 0 failures"]);
}
