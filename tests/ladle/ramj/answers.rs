//! Random keys of every kind, on every pair of systems, against `SET pushdown = off`.

use std::collections::BTreeMap;

use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::{counter, create, set, sorted_rows};
use crate::support::adapters::with_absurd_statistics;
use crate::support::{Fixture, SOURCES, SessionExt, fill};

const ROWS: usize = 500;
const COUNTERS: [&str; 4] = ["buckets pruned", "buckets joined", "buckets shipped", "buckets refined"];
const STRATEGIES: [&str; 7] = [
    "join_strategy = ramj",
    "join_strategy = ramj; ramj_estimate = optimistic",
    "join_strategy = ramj; ramj_estimate = optimistic; cost_per_byte = 'pg=20, lite=0'",
    "join_strategy = ramj; memory_limit = '64kB'",
    "join_strategy = block_merge",
    "join_strategy = block_merge; memory_limit = '64kB'",
    "optimize_for = bytes",
];

/// The key's column in each system, with types or collations that differ.
struct Kind {
    name: &'static str,
    types: [&'static str; 3],
    /// A value as SQL for one system, near a number that the table favours.
    value: fn(&mut ChaCha8Rng, usize, i64) -> String,
}

const KINDS: [Kind; 8] = [
    Kind { name: "narrow", types: ["smallint", "int", "INTEGER"], value: |_, _, n| (n - 300).to_string() },
    Kind { name: "extreme", types: ["bigint", "bigint", "INTEGER"], value: extreme },
    Kind { name: "beyond", types: ["bigint", "bigint unsigned", "INTEGER"], value: unsigned },
    Kind { name: "exact", types: ["numeric(9,2)", "decimal(12,1)", "DECIMAL(8,2)"], value: decimal },
    Kind {
        name: "words",
        types: ["text", "varchar(40) COLLATE utf8mb4_general_ci", "TEXT COLLATE NOCASE"],
        value: word,
    },
    Kind { name: "unsorted", types: ["varchar(40)", "text", "TEXT COLLATE RTRIM"], value: word },
    Kind {
        name: "prefixed",
        types: ["char(30)", "varchar(30) CHARACTER SET latin1", "TEXT"],
        value: |rng, _, n| format!("'{}-0000{n:04}'", if rng.random_bool(0.97) { "clienté" } else { "z" }),
    },
    Kind {
        name: "days",
        types: ["date", "date", "DATE"],
        value: |_, _, n| format!("'{}-0{}-11'", 1900 + n / 9, 1 + n % 9),
    },
];

fn extreme(rng: &mut ChaCha8Rng, _: usize, n: i64) -> String {
    let far = [i64::MIN, i64::MIN + 1, i64::MIN + n, -1, 0, i64::MAX - n, i64::MAX];
    if rng.random_bool(0.2) { *far.choose(rng).unwrap() } else { (n - 200) * 1001 }.to_string()
}

fn unsigned(rng: &mut ChaCha8Rng, system: usize, n: i64) -> String {
    match rng.random_range(0..10) {
        0 if system == 1 => (u64::MAX - n as u64).to_string(),
        0 => (-n).to_string(),
        1 => (i64::MAX - n % 3).to_string(),
        _ => n.to_string(),
    }
}

fn decimal(rng: &mut ChaCha8Rng, system: usize, n: i64) -> String {
    let hundredths = if system != 1 && rng.random_bool(0.2) { "5" } else { "" };
    format!("{}.{}{hundredths}", n / 4 - 60, n % 4)
}

/// Texts that a loose collation takes for equal, and that are prefixes of one another.
fn word(rng: &mut ChaCha8Rng, _: usize, n: i64) -> String {
    const LETTERS: [&str; 9] = ["a", "A", "á", " ", "b", "''", "%", "ß", "😀"];
    let letters = [n / 81, n / 9, n].map(|digit| LETTERS[digit as usize % 9]);
    format!("'{}'", letters[..*[0, 1, 2, 3, 3, 3, 3, 3, 3].choose(rng).unwrap()].concat())
}

/// Clusters, NULLs, and one heavy key.
async fn load(fixture: &Fixture, kind: &Kind, rng: &mut ChaCha8Rng) {
    for (system, source) in SOURCES.into_iter().enumerate() {
        let centres: Vec<i64> = (0..4).map(|_| rng.random_range(0..600)).collect();
        let row = |id: usize| {
            let near = match rng.random_range(0..10) {
                0 => 77,
                1 => rng.random_range(0..700),
                _ => centres.choose(rng).unwrap() + rng.random_range(0..100),
            };
            let key = if rng.random_bool(0.05) { "NULL".to_owned() } else { (kind.value)(rng, system, near) };
            let part = ["NULL", "0", "1", "1", "900"].choose(rng).unwrap();
            format!("{id}, {key}, {part}, 'note {id}'")
        };
        let columns = format!("id int PRIMARY KEY, k {}, part int, note varchar(20)", kind.types[system]);
        create(fixture, source, kind.name, &columns, &(0..ROWS).map(row).collect::<Vec<_>>()).await;
        if rng.random_bool(0.5) && kind.name != "unsorted" {
            fixture.run(source, &format!("CREATE INDEX {0}_k ON {0} (k)", kind.name)).await;
        }
    }
}

fn queries(r: &str, s: &str) -> [String; 10] {
    let join = format!("FROM {r} r JOIN {s} s ON r.k = s.k");
    [
        format!("SELECT r.k {join}"),
        format!("SELECT r.id, r.note, s.id, s.note {join} AND r.id % 7 <> s.id % 7"),
        format!("SELECT r.note, s.k {join} WHERE r.id > 100 AND md5(s.note) < 'a' AND s.part = 1"),
        format!("SELECT r.id, s.id {join} AND r.part = s.part"),
        format!("SELECT r.k, s.note FROM {r} r JOIN {s} s ON r.part = s.part AND r.k = s.k"),
        format!("SELECT r.note FROM {r} r WHERE r.k IN (SELECT k FROM {s} WHERE md5(note) > '4')"),
        format!("SELECT r.id FROM {r} r WHERE k IN (SELECT k FROM {s} GROUP BY k HAVING count(*) >= 3)"),
        format!("SELECT r.k, count(*) {join} GROUP BY r.k HAVING count(*) >= 4"),
        format!("SELECT r.id, max(s.note) {join} GROUP BY r.id HAVING count(*) > 2"),
        format!("SELECT s.part, count(*) {join} GROUP BY s.part HAVING count(*) >= 20"),
    ]
}

/// `LADLE_RAMJ_SEEDS=20` runs so many seeds, with every query under every strategy.
#[tokio::test(flavor = "multi_thread")]
async fn every_strategy_gives_the_rows_of_plain_scans() {
    let long_run: Option<u64> = std::env::var("LADLE_RAMJ_SEEDS").ok().map(|seeds| seeds.parse().unwrap());
    let mut seen: BTreeMap<&str, u64> = BTreeMap::new();
    for seed in 0..long_run.unwrap_or(1) {
        let (fixture, mut rng) = (Fixture::new().await, ChaCha8Rng::seed_from_u64(seed));
        let mut plain = fixture.session().await;
        set(&mut plain, "pushdown = off").await;
        let misled = fixture.session_through(|inner| with_absurd_statistics(inner, seed)).await;
        let mut sessions = [fixture.session().await, misled];
        for kind in &KINDS {
            load(&fixture, kind, &mut rng).await;
            for number in 0..10 {
                let pair: Vec<_> =
                    SOURCES.sample(&mut rng, 2).map(|source| format!("{source}.{}", kind.name)).collect();
                let sql = &queries(&pair[0], &pair[1])[number];
                let expected = sorted_rows(&mut plain, sql).await;
                *seen.entry("rows").or_default() += expected.len() as u64;
                let strategies: Vec<_> =
                    STRATEGIES.sample(&mut rng, long_run.map_or(2, |_| STRATEGIES.len())).collect();
                for settings in strategies {
                    let session = &mut sessions[usize::from(rng.random_bool(0.3))];
                    set(session, settings).await;
                    let rows = sorted_rows(session, sql).await;
                    if rows != expected || number < 2 {
                        let plan = session.explain(&format!("ANALYZE {sql}")).await;
                        assert!(rows == expected, "seed {seed}, {settings}\n{sql}\n{plan}");
                        assert!(plan.contains("RAMJ") || !settings.contains("ramj"), "{plan}");
                        COUNTERS
                            .iter()
                            .for_each(|name| *seen.entry(name).or_default() += counter(&plan, name));
                    }
                }
            }
        }
    }
    assert!(seen.len() == 5 && seen.values().all(|count| *count > 0), "{seen:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_heavy_key_is_joined_within_the_memory_limit() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE heavy (k int, note text); CREATE TABLE light (k int, note text)").await;
    fixture.run("pg", &fill("heavy", "CASE WHEN n % 3 = 0 THEN n ELSE 5000 END, 'h'", 20_000)).await;
    fixture.run("lite", &fill("light", "CASE WHEN n < 4 THEN 5000 ELSE 2 * n END, 'l'", 9_000)).await;
    let mut session = fixture.session().await;
    for sql in [
        "SELECT h.k FROM pg.heavy h JOIN lite.light l ON h.k = l.k",
        "SELECT h.note, l.note FROM pg.heavy h JOIN lite.light l ON h.k = l.k",
        "SELECT k FROM lite.light WHERE k IN (SELECT k FROM pg.heavy WHERE md5(note) <> '')",
        "SELECT k FROM pg.heavy WHERE k IN (SELECT k FROM lite.light)",
    ] {
        set(&mut session, "pushdown = off").await;
        let expected = sorted_rows(&mut session, sql).await;
        for strategy in ["block_merge", "ramj"] {
            set(&mut session, &format!("join_strategy = {strategy}; memory_limit = '500kB'")).await;
            let mut outcome = session.outcome(sql).await;
            outcome.rows.sort();
            assert!(outcome.rows == expected, "{strategy}: {sql}");
            assert!(
                (1..=512_000).contains(&outcome.metrics.peak_memory),
                "{strategy}: {sql}: {:?}",
                outcome.metrics
            );
        }
    }
}
