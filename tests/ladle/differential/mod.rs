//! Random queries on random tables: with pushdown on against off, and off against PostgreSQL.
//! docs/testing.md tells how to run more of them, or one again.

mod cases;
mod check;
mod expressions;
mod relations;
mod schema;
mod trial;
mod types;
mod world;
mod writer;

use std::ops::Range;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng as Random;
use rand::seq::IndexedRandom;

use cases::Case;
use trial::{OPERATORS, PARALLEL, PARTIAL_AGGREGATE, SPILL, Tally};
use world::World;

const QUICK_SEEDS: Range<u64> = 0..4;
const QUERIES: Range<u64> = 0..50;
/// The last instalment of rows arrives before this query, under whatever the engines have cached.
const GROWTH_AT: u64 = 20;

#[tokio::test(flavor = "multi_thread")]
async fn random_queries_have_one_meaning() {
    let (seeds, queries) = (range("LADLE_SEEDS"), range("LADLE_QUERIES"));
    let is_quick = seeds.is_none() && queries.is_none();
    let mut tally = Tally::default();
    for seed in seeds.unwrap_or(QUICK_SEEDS) {
        run_seed(seed, queries.clone().unwrap_or(QUERIES), &mut tally).await;
        eprintln!("after seed {seed}: {:?}", tally.0);
    }
    assert_eq!(tally.of("failures"), 0, "see the failures above");
    if is_quick {
        for operator in OPERATORS.into_iter().chain(PARALLEL).chain([PARTIAL_AGGREGATE, SPILL]) {
            assert!(tally.of(operator) > 0, "no plan had: {operator}");
        }
        for most in ["with rows", "checked by the oracle"] {
            assert!(tally.of(most) * 2 > tally.of("queries"), "too few queries {most}");
        }
    }
}

async fn run_seed(seed: u64, queries: Range<u64>, tally: &mut Tally) {
    let mut world = World::new(seed).await;
    world.insert(1).await;
    for number in queries.clone() {
        if number == GROWTH_AT.max(queries.start) {
            world.insert(2).await;
        }
        let random = |stream| {
            let mut rng = Random::seed_from_u64(seed);
            rng.set_stream(2 * number + stream);
            rng
        };
        let case = Case::random(random(1), &world.schema);
        if let Err(why) = trial::run(&mut world, &case, &mut random(2), tally).await {
            tally.add("failures");
            eprintln!("FAILED: LADLE_SEEDS={seed} LADLE_QUERIES={number}\n{}\n{why}", case.sql);
            for table in world.schema.tables.iter().filter(|table| case.sql.contains(&table.path())) {
                eprintln!("{}: {}", table.source, table.create());
            }
            eprintln!("The data is in {}\n", world.save().display());
        }
    }
}

/// A variable that holds a number, or `first..end`.
fn range(variable: &str) -> Option<Range<u64>> {
    let text = std::env::var(variable).ok()?;
    let number = |text: &str| text.parse::<u64>().unwrap_or_else(|_| panic!("{variable} takes 7 or 0..100"));
    Some(
        text.split_once("..").map_or_else(|| number(&text)..number(&text) + 1, |(a, b)| number(a)..number(b)),
    )
}

fn pick<T: Clone>(rng: &mut Random, choices: &[T]) -> T {
    choices.choose(rng).expect("there is a choice").clone()
}
