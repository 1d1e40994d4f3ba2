//! The catalog file under kills, a full disk and damage.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use ladle::{Engine, ErrorKind};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::cli::{Run, Workdir, assert_has};
use crate::support::SessionExt;

const TABLE: &str = "CREATE TABLE t (n int, s text);
    WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < 2000)
    INSERT INTO t SELECT n, hex(randomblob(40)) FROM r";

fn mode(here: &Workdir, name: &str) -> u32 {
    here.path(name).metadata().unwrap().permissions().mode() & 0o777
}

async fn definitions(engine: &Engine) -> Vec<Vec<String>> {
    let mut session = engine.session();
    [
        session.rows("SHOW SOURCES").await,
        session.rows("SHOW FUNCTIONS").await,
        session.rows("SELECT * FROM v").await,
    ]
    .concat()
}

#[tokio::test]
async fn a_kill_loses_nothing_that_was_acknowledged_and_leaves_nothing_half_done() {
    let (here, mut random) = (Workdir::new(), ChaCha8Rng::seed_from_u64(9));
    // Each definition spans several pages.
    let step = |n| {
        format!(
            "CREATE OR REPLACE VIEW v AS SELECT {n} AS n, '{}' AS s; SELECT {n};",
            format!("{n:04}").repeat(3000)
        )
    };
    here.write("steps.sql", (1..=300).map(step).collect::<String>());
    for round in 0..16 {
        let catalog = format!("c{round}.db");
        let mut child = here.spawn(&["--catalog", &catalog, "--format", "csv", "-f", "steps.sql"]);
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        // The first rounds end while the file is being made.
        if round >= 6 {
            lines.next();
        }
        while !here.path(&catalog).exists() {
            std::thread::sleep(Duration::from_micros(100));
        }
        std::thread::sleep(Duration::from_micros(
            random.random_range(0..if round < 6 { 4000 } else { 60_000 }),
        ));
        child.kill().unwrap();
        child.wait().unwrap();
        let acknowledged = lines.filter_map(|line| line.parse::<u32>().ok()).max();
        for name in here.files().iter().filter(|name| name.starts_with(&catalog)) {
            assert_eq!(mode(&here, name), 0o600, "{name}");
        }

        let mut session = Engine::open(here.path(&catalog)).await.unwrap().session();
        let saved = session.try_outcome("SELECT n, s FROM v").await.ok().map(|outcome| outcome.rows.concat());
        let number = saved.as_ref().map(|row| row[0].parse::<u32>().unwrap());
        assert!(number >= acknowledged, "{number:?} after {acknowledged:?}");
        assert_eq!(saved.map(|row| row[1].clone()), number.map(|n| format!("{n:04}").repeat(3000)));
        session.rows("CREATE VIEW w AS SELECT 1").await;
    }
}

/// Runs `work` in a copy of this test that cannot grow a file past 64 kB.
async fn on_a_full_disk(test: &str, prepare: impl FnOnce(&Workdir), work: impl AsyncFnOnce(Engine)) {
    if let Ok(catalog) = std::env::var("LADLE_TEST_FULL_CATALOG") {
        return work(Engine::open(catalog).await.unwrap()).await;
    }
    let here = Workdir::new();
    prepare(&here);
    let mut command = Command::new("sh");
    command
        .args(["-c", "trap '' XFSZ; ulimit -f 128 && exec \"$@\"", "sh"])
        .arg(std::env::current_exe().unwrap());
    command.args([test, "--nocapture"]).env("LADLE_TEST_FULL_CATALOG", here.path("c.db"));
    let run = Run::of(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    assert_has(&run.success(), &["1 passed"]);
}

#[tokio::test]
async fn a_write_to_a_full_disk_is_reported_and_changes_nothing() {
    let prepare = |here: &Workdir| {
        here.sqlite("s.db", TABLE);
        here.csv(&["--catalog", "c.db", "--source", "s=s.db", "-c", "CREATE VIEW v AS SELECT 1"]);
    };
    let work = async |engine: Engine| {
        let (before, long) = (definitions(&engine).await, "x".repeat(200_000));
        for sql in [
            format!("CREATE OR REPLACE VIEW v AS SELECT '{long}'"),
            format!("CREATE FUNCTION f() AS '{long}'"),
            "ANALYZE s.t".to_owned(),
        ] {
            let error = engine.session().try_outcome(&sql).await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Catalog);
            assert_has(&error.to_string(), &["c.db", "disk may be full"]);
        }
        let reopened = Engine::open(std::env::var("LADLE_TEST_FULL_CATALOG").unwrap()).await.unwrap();
        assert_eq!([definitions(&engine).await, definitions(&reopened).await], [before.clone(), before]);
        assert_eq!(engine.session().value("SELECT count(*) FROM s.t WHERE n < 5 LIMIT FIRST 9").await, "4");
        engine.session().rows("CREATE OR REPLACE VIEW v AS SELECT 2").await;
        assert_eq!(reopened.session().value("SELECT * FROM v").await, "2");
    };
    on_a_full_disk("a_write_to_a_full_disk_is_reported", prepare, work).await;
}

#[test]
fn a_disk_that_fills_while_the_file_is_made_leaves_one_that_works_later() {
    for blocks in [0, 1, 9, 30] {
        let here = Workdir::new();
        let mut command = Command::new("sh");
        command.args([
            "-c",
            &format!("ulimit -f {blocks} && exec \"$@\""),
            "sh",
            env!("CARGO_BIN_EXE_ladle"),
        ]);
        command.args(["--catalog", "c.db", "-c", "CREATE VIEW v AS SELECT 1"]).current_dir(here.path(""));
        let run = Run::of(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
        assert_has(&run.failure(1), &["c.db", "disk may be full"]);
        here.csv(&["--catalog", "c.db", "-c", "CREATE VIEW v AS SELECT 1"]);
    }
}

#[tokio::test]
async fn damage_is_refused_and_left_untouched_unless_it_changes_no_definition() {
    let here = Workdir::new();
    here.sqlite("s.db", "CREATE TABLE t (n int)");
    let define = "CREATE FUNCTION f(x) AS x * 12345; CREATE VIEW v AS SELECT f(67890)";
    here.csv(&["--catalog", "c.db", "--source", "s=s.db", "-c", define]);
    let sound = fs::read(here.path("c.db")).unwrap();
    let expected = definitions(&Engine::open(here.path("c.db")).await.unwrap()).await;

    let mut random = ChaCha8Rng::seed_from_u64(4);
    let digits = sound.windows(5).enumerate().filter(|(_, text)| *text == b"12345" || *text == b"67890");
    let used = (0..sound.len()).filter(|at| sound[*at] != 0 && random.random_ratio(1, 8));
    let flipped = digits.map(|(at, _)| at).chain(used).map(|at| {
        let mut bytes = sound.clone();
        bytes[at] ^= 1;
        bytes
    });
    let cut =
        [1, 100, 4096, 5000, sound.len() - 4096, sound.len() - 1].map(|length| sound[..length].to_vec());
    let mut refused = 0;
    for bytes in flipped.chain(cut) {
        here.write("damaged.db", &bytes);
        match Engine::open(here.path("damaged.db")).await {
            Ok(engine) => assert!(bytes.len() == sound.len() && definitions(&engine).await == expected),
            Err(error) => {
                assert_has(&error.to_string(), &["damaged.db"]);
                refused += 1;
            }
        }
        assert!(fs::read(here.path("damaged.db")).unwrap() == bytes);
    }
    assert!(refused > 50, "{refused}");
}

#[tokio::test]
async fn another_programs_file_is_not_repaired_from_its_journal() {
    let here = Workdir::new();
    here.sqlite("other.db", TABLE);
    let writer = rusqlite::Connection::open(here.path("other.db")).unwrap();
    writer.execute_batch("PRAGMA cache_size = 1; BEGIN; UPDATE t SET s = 'changed'").unwrap();
    let files = ["", "-journal"]
        .map(|end| (format!("c.db{end}"), fs::read(here.path(&format!("other.db{end}"))).unwrap()));
    files.iter().for_each(|(name, bytes)| here.write(name, bytes));
    let before = mode(&here, "c.db");

    assert_has(
        &Engine::open(here.path("c.db")).await.unwrap_err().to_string(),
        &["c.db", "not a Ladle catalog"],
    );
    assert!(files.iter().all(|(name, bytes)| fs::read(here.path(name)).unwrap() == *bytes));
    assert_eq!(mode(&here, "c.db"), before);
}

#[tokio::test]
async fn a_copy_that_others_can_read_becomes_private() {
    let here = Workdir::new();
    here.write("c.db", include_bytes!("../../fixtures/catalog-format-1.db"));
    fs::set_permissions(here.path("c.db"), fs::Permissions::from_mode(0o666)).unwrap();
    Engine::open(here.path("c.db")).await.unwrap();
    assert_eq!(mode(&here, "c.db"), 0o600);
}
