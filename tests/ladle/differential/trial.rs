//! Runs one case in every way, and compares the answers.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures::FutureExt;
use ladle::Session;
use rand::RngExt;

use super::cases::Case;
use super::check::{Rows, check, normalized};
use super::world::World;
use super::{Random, pick};
use crate::support::SessionExt;

/// Only there to name a statement that never ends.
const PATIENCE: Duration = Duration::from_secs(120);

const BEYOND_THE_ORACLE: [&str; 2] = ["FULL JOIN is only supported", "statement timeout"];

/// How often each thing happened.
#[derive(Debug, Default)]
pub struct Tally(pub BTreeMap<&'static str, usize>);

impl Tally {
    pub fn add(&mut self, name: &'static str) {
        *self.0.entry(name).or_default() += 1;
    }

    pub fn of(&self, name: &str) -> usize {
        self.0.get(name).copied().unwrap_or(0)
    }
}

/// What the plans must use between them, as EXPLAIN words it.
pub const OPERATORS: [&str; 13] = [
    "HashJoin",
    "LoopJoin",
    "KeyShipJoin",
    "RAMJ",
    "Restart",
    "SortStop",
    "RankJoin",
    "GroupSampleJoin",
    "Reservoir",
    "CountCells",
    "Window",
    "Once",
    "at the source",
];
pub const PARALLEL: [&str; 3] = ["5 partitions", "HISH", "Gather"];
pub const SPILL: &str = "a spill";
pub const PARTIAL_AGGREGATE: &str = "partial aggregate";

/// Describes the first disagreement.
pub async fn run(world: &mut World, case: &Case, rng: &mut Random, tally: &mut Tally) -> Result<(), String> {
    tally.add("queries");
    world.plain.rows("SET percent_count = 'exact'").await;
    let Some(whole) = whole_result(world, case, tally).await? else { return Ok(()) };
    tally.add(if whole.is_empty() { "without rows" } else { "with rows" });
    if case.limit.is_some() && !whole.is_empty() {
        compare(&mut world.plain, case, &whole, tally).await.map_err(|why| format!("pushdown off: {why}"))?;
    }
    if !whole.is_empty() {
        compare_in_little_memory(world, case, &whole, tally).await?;
    }
    for session in &mut world.parallel {
        let (plan, _) = attempt(session, &format!("EXPLAIN {}", case.sql)).await.unwrap_or_default();
        let plan = plan.concat().join("\n");
        PARALLEL.into_iter().filter(|words| plan.contains(words)).for_each(|words| tally.add(words));
        compare(session, case, &whole, tally).await.map_err(|why| format!("in parallel: {why}\n{plan}"))?;
    }
    // An empty result tells little, and gets only the last engine.
    let skipped = if whole.is_empty() { world.pushing.len() - 1 } else { 0 };
    for (statistics, session) in &mut world.pushing[skipped..] {
        if statistics.starts_with("only scans") && rng.random_bool(0.7) {
            continue;
        }
        let settings = random_settings(case, rng);
        for setting in &settings {
            session.rows(setting).await;
        }
        let verdict = compare(session, case, &whole, tally).await;
        if verdict.is_err() || *statistics == "inflated" {
            let plan = attempt(session, &format!("EXPLAIN {}", case.sql)).await;
            let plan = plan.map_or_else(|error| error, |(lines, _)| lines.concat().join("\n"));
            count_operators(case, &plan, tally);
            verdict
                .map_err(|why| format!("{statistics} statistics: {why}\n{}\n{plan}", settings.join("; ")))?;
        }
    }
    Ok(())
}

/// Under a limit that a few rows fill, with pushdown off and on in turn.
async fn compare_in_little_memory(
    world: &World,
    case: &Case,
    whole: &Rows,
    tally: &mut Tally,
) -> Result<(), String> {
    let (name, session) = match &world.pushing[..] {
        [.., (statistics, session)] if tally.of("queries").is_multiple_of(2) => (*statistics, session),
        _ => ("pushdown off", &world.plain),
    };
    let mut session = session.clone();
    session.rows("SET percent_count = 'exact'").await;
    session.rows("SET memory_limit = '2kB'").await;
    if tally.of(SPILL) == 0
        && session.try_outcome(&case.sql).await.is_ok_and(|outcome| outcome.metrics.spilled_bytes > 0)
    {
        tally.add(SPILL);
    }
    match compare(&mut session, case, whole, tally).await {
        Err(why) if why.contains("cannot spill to disk") => Ok(()),
        verdict => verdict.map_err(|why| format!("{name}, with memory_limit = '2kB': {why}")),
    }
}

/// The rows before the last limit, on which plain scans and PostgreSQL agree.
async fn whole_result(world: &mut World, case: &Case, tally: &mut Tally) -> Result<Option<Rows>, String> {
    let plain = attempt(&mut world.plain, &case.whole).await.map(|(rows, _)| normalized(rows, &case.kinds));
    let plain = excuse(plain, case, tally).map_err(|error| format!("pushdown off: {error}"))?;
    let Some(sql) = &case.oracle else { return Ok(plain) };
    let oracle = match world.oracle.try_run("pg", sql).await {
        Err(error) if BEYOND_THE_ORACLE.iter().any(|words| error.0.contains(words)) => return Ok(plain),
        result => result.map(|rows| normalized(rows, &case.kinds)).map_err(|error| error.0),
    };
    let oracle = excuse(oracle, case, tally).map_err(|error| format!("the oracle: {error}"))?;
    if let (Some(plain), Some(oracle)) = (&plain, &oracle) {
        tally.add("checked by the oracle");
        check(case, None, oracle, plain, false).map_err(|why| format!("against the oracle: {why}"))?;
    }
    Ok(plain.or(oracle))
}

async fn compare(session: &mut Session, case: &Case, whole: &Rows, tally: &mut Tally) -> Result<(), String> {
    let Some((rows, is_estimated)) = excuse(attempt(session, &case.sql).await, case, tally)? else {
        return Ok(());
    };
    tally.add("answers checked");
    check(case, case.limit, whole, &normalized(rows.clone(), &case.kinds), is_estimated)?;
    if case.limit.is_some_and(|limit| limit.is_repeatable) && attempt(session, &case.sql).await?.0 != rows {
        return Err("the same seed gave other rows".to_owned());
    }
    Ok(())
}

/// The rows, and whether they rest on an estimated count.
async fn attempt(session: &mut Session, sql: &str) -> Result<(Rows, bool), String> {
    let guarded = AssertUnwindSafe(session.try_outcome(sql)).catch_unwind();
    let ended = tokio::time::timeout(PATIENCE, guarded).await.map_err(|_| "it does not end")?;
    let outcome = ended.map_err(|_| "it panics")?.map_err(|error| error.to_string())?;
    Ok((outcome.rows, outcome.notices.iter().any(|notice| notice.contains("estimate"))))
}

/// Plans differ in the rows that they evaluate, so arithmetic that fails on some row need not fail in all.
fn excuse<T>(result: Result<T, String>, case: &Case, tally: &mut Tally) -> Result<Option<T>, String> {
    const ARITHMETIC: [&str; 5] = ["overflow", "out of range", "by zero", "does not fit", "too large"];
    match result {
        Err(error)
            if case.may_fail && ARITHMETIC.iter().any(|words| error.to_lowercase().contains(words)) =>
        {
            tally.add("arithmetic errors");
            Ok(None)
        }
        result => result.map(Some),
    }
}

fn random_settings(case: &Case, rng: &mut Random) -> Vec<String> {
    let counts =
        if case.needs_exact_counts { &["exact"][..] } else { &["exact", "exact", "auto", "histogram"] };
    let choices = [
        ("sample_weights", &["auto", "auto", "ceiling", "heavy", "exact", "reservoir"][..]),
        ("sample_root", &["auto", "auto", "key", "rowid", "bernoulli", "stream"]),
        ("rank_access", &["auto", "symmetric", "hrjn"]),
        ("percent_count", counts),
        ("optimize_for", &["time", "time", "time", "bytes"]),
        ("join_strategy", &["auto", "auto", "auto", "hash", "key_shipping", "block_merge", "ramj", "ramj"]),
    ];
    choices.iter().map(|(name, values)| format!("SET {name} = '{}'", pick(rng, values))).collect()
}

fn count_operators(case: &Case, plan: &str, tally: &mut Tally) {
    OPERATORS.into_iter().filter(|operator| plan.contains(operator)).for_each(|operator| tally.add(operator));
    // In a query of one level, groups below a join can only be partial.
    let below_join = plan.split_once("Join ").or(plan.split_once("RAMJ ")).map_or("", |(_, below)| below);
    if case.sql.matches("SELECT").count() == 1
        && plan.contains("Aggregate")
        && below_join.contains("GROUP BY")
    {
        tally.add(PARTIAL_AGGREGATE);
    }
}
