//! Evidence that samples are uniform, for each strategy and each kind of root draw.
//!
//! Each case draws many samples of a small result and tests three things: how often each row is
//! included, how often each row comes first, and how often two rows with the same key are included
//! together. Samples are seeded, except those of a source's own random filter.

use std::collections::HashMap;

use ladle::Session;
use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use rand::seq::{IndexedRandom, SliceRandom, index};

use crate::support::adapters::with_absurd_statistics;
use crate::support::{Fixture, SOURCES, SessionExt};

const TRIALS: usize = 150;
/// In standard deviations. A uniform sampler exceeds it about once in three million tests.
const LIMIT: f64 = 5.0;
/// The pets of owners 1, 2, and so on: Zipf's law, with a group too large to be fetched whole.
const PETS: [usize; 8] = [36, 9, 4, 2, 1, 1, 1, 0];

/// The same tables in all three sources. Owner ids have gaps, and `visits` has no key.
async fn fixture() -> Fixture {
    let fixture = Fixture::new().await;
    let owner_of_pets = PETS.iter().zip(1..).flat_map(|(&pets, owner)| std::iter::repeat_n(owner, pets));
    let pets =
        owner_of_pets.zip(1..).map(|(owner, id)| format!("({id}, {}, 'o{owner}', {})", 3 * owner, id % 2));
    let owners = (1..=12).map(|n| format!("({}, 'o{n}', {})", 3 * n, n % 3));
    let visits = [
        (1, 3),
        (1, 3),
        (2, 3),
        (37, 6),
        (37, 6),
        (37, 3),
        (38, 6),
        (46, 9),
        (50, 12),
        (52, 15),
        (99, 15),
        (53, 18),
    ];
    let visits = visits.iter().zip(1..).map(|((pet, owner), n)| format!("({n}, {pet}, {owner})"));
    let values = |rows: &mut dyn Iterator<Item = String>| rows.collect::<Vec<_>>().join(", ");
    fixture
        .run_on_all(&format!(
            "CREATE TABLE owners (id integer PRIMARY KEY, code varchar(9) NOT NULL, region int);
             INSERT INTO owners VALUES {}; DELETE FROM owners WHERE id = 30;
             CREATE TABLE pets (id integer PRIMARY KEY, owner int, code varchar(9), kind int);
             INSERT INTO pets VALUES {}, (90, NULL, NULL, 0), (91, 77, 'O1', 1); CREATE INDEX by_owner ON pets (owner);
             CREATE TABLE visits (n int, pet int, owner int); INSERT INTO visits VALUES {};
             CREATE VIEW odd_pets AS SELECT p.id, p.owner FROM pets p JOIN owners o ON o.id = p.owner WHERE p.kind = 1",
            values(&mut { owners }),
            values(&mut { pets }),
            values(&mut { visits }),
        ))
        .await;
    fixture
}

/// Samples as positions in a result, with the key of each of the result's rows.
struct Evidence {
    keys: Vec<String>,
    samples: Vec<Vec<usize>>,
}

impl Evidence {
    /// How far a chi-square statistic lies above its mean, by the Wilson-Hilferty transform.
    fn chi_square_deviation(&self, picks: impl Iterator<Item = usize>, per_sample: usize) -> f64 {
        let (rows, trials) = (self.keys.len() as f64, self.samples.len() as f64);
        let mut counts = vec![0.0; self.keys.len()];
        picks.for_each(|row| counts[row] += 1.0);
        let chance = per_sample as f64 / rows;
        let squares: f64 = counts.iter().map(|count| (count - trials * chance).powi(2)).sum();
        let freedom = rows - 1.0;
        let statistic = squares / (trials * chance * (1.0 - chance)) * freedom / rows;
        ((statistic / freedom).cbrt() - 1.0 + 2.0 / (9.0 * freedom)) / (2.0 / (9.0 * freedom)).sqrt()
    }

    fn inclusion(&self) -> f64 {
        self.chi_square_deviation(self.samples.iter().flatten().copied(), self.samples[0].len())
    }

    fn first_row(&self) -> f64 {
        self.chi_square_deviation(self.samples.iter().map(|sample| sample[0]), 1)
    }

    /// The pairs that share a key, against the mean and spread of truly uniform samples.
    fn pairs(&self) -> f64 {
        let pairs = |sample: &[usize]| {
            let later = |(i, a): (usize, &usize)| {
                sample[..i].iter().filter(|b| self.keys[**b] == self.keys[*a]).count()
            };
            sample.iter().enumerate().map(later).sum::<usize>() as f64
        };
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let uniform =
            |_| pairs(&index::sample(&mut random, self.keys.len(), self.samples[0].len()).into_vec());
        let reference: Vec<f64> = (0..4000).map(uniform).collect();
        let mean = reference.iter().sum::<f64>() / 4000.0;
        let variance = reference.iter().map(|count| (count - mean).powi(2)).sum::<f64>() / 4000.0;
        let observed =
            self.samples.iter().map(|sample| pairs(sample)).sum::<f64>() / self.samples.len() as f64;
        (observed - mean).abs()
            / (variance * (1.0 / self.samples.len() as f64 + 1.0 / 4000.0)).sqrt().max(1e-9)
    }
}

/// Checks samples of `query`, whose rows are distinct and start with their key. `settings` force a
/// strategy, and `plan` must then be in EXPLAIN ANALYZE.
async fn assert_uniform(
    session: &mut Session,
    settings: (&str, &str),
    query: &str,
    size: usize,
    plan: &[&str],
) {
    session.rows("SET pushdown = off").await;
    let whole = session.rows(query).await;
    let positions: HashMap<_, _> = whole.iter().zip(0..).collect();
    assert_eq!(positions.len(), whole.len(), "{query} has duplicates");
    session.rows("SET pushdown = on").await;
    session.rows(&format!("SET sample_weights = '{}'", settings.0)).await;
    session.rows(&format!("SET sample_root = '{}'", settings.1)).await;
    let seeded = settings.1 != "bernoulli";
    let sql = |seed: usize| {
        format!(
            "{query} LIMIT SAMPLE {size} {}",
            if seeded { format!("REPEATABLE ({seed})") } else { String::new() }
        )
    };
    let explained = session.explain(&format!("ANALYZE {}", sql(0))).await;
    assert!(
        plan.iter().all(|part| explained.contains(part)),
        "{settings:?} should show {plan:?}:\n{explained}"
    );
    assert!(
        plan.is_empty() || plan.contains(&"fell back") || !explained.contains("fell back"),
        "{explained}"
    );

    let mut evidence =
        Evidence { keys: whole.iter().map(|row| row[0].clone()).collect(), samples: Vec::new() };
    for seed in 0..if size < whole.len() { TRIALS } else { 3 } {
        let sample: Vec<usize> = session.rows(&sql(seed)).await.iter().map(|row| positions[row]).collect();
        let distinct: std::collections::HashSet<_> = sample.iter().collect();
        assert_eq!(
            (sample.len(), distinct.len()),
            (size.min(whole.len()), size.min(whole.len())),
            "{}\n{explained}",
            sql(seed)
        );
        evidence.samples.push(sample);
    }
    if size < whole.len() {
        let deviations = [evidence.inclusion(), evidence.first_row(), evidence.pairs()];
        assert!(
            deviations.iter().all(|deviation| *deviation < LIMIT),
            "{deviations:?} for {settings:?} {query}\n{explained}"
        );
    }
}

const OWNERS_AND_PETS: &str = "SELECT o.id, p.id FROM pg.owners o JOIN my.pets p ON p.owner = o.id";
const MANY_TO_MANY: &str =
    "SELECT p.owner, p.id, v.n FROM pg.pets p JOIN lite.visits v ON v.owner = p.owner AND v.n > 2";

#[tokio::test(flavor = "multi_thread")]
async fn each_kind_of_root_draw_is_uniform() {
    let fixture = fixture().await;
    fixture
        .run(
            "pg",
            "CREATE TABLE bloated AS SELECT n % 4 AS k, n FROM generate_series(1, 600) n;
             DELETE FROM bloated WHERE n % 20 <> 0 AND n > 10; UPDATE bloated SET k = k + 1 WHERE n % 40 = 0;
             CREATE TABLE parted (k int, n int) PARTITION BY RANGE (n);
             CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (6);
             CREATE TABLE high PARTITION OF parted DEFAULT;
             INSERT INTO parted SELECT n / 5, n FROM generate_series(1, 30) n",
        )
        .await;
    let mut session = fixture.session().await;
    for source in SOURCES {
        let pets = format!("SELECT owner, id FROM {source}.pets");
        assert_uniform(&mut session, ("auto", "key"), &pets, 8, &["random key values"]).await;
        let view = format!("SELECT owner, id FROM {source}.odd_pets");
        assert_uniform(&mut session, ("auto", "bernoulli"), &view, 2, &["Bernoulli filter"]).await;
    }
    for table in
        ["SELECT k, n FROM pg.bloated", "SELECT k, n FROM pg.parted", "SELECT owner, n FROM lite.visits"]
    {
        assert_uniform(&mut session, ("auto", "rowid"), table, 5, &["random row ids"]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_kind_of_weight_is_uniform() {
    let fixture = fixture().await;
    let mut session = fixture.session().await;
    assert_uniform(&mut session, ("ceiling", "key"), OWNERS_AND_PETS, 8, &["GroupSampleJoin"]).await;
    assert_uniform(&mut session, ("auto", "stream"), OWNERS_AND_PETS, 8, &["read whole"]).await;
    assert_uniform(&mut session, ("exact", "auto"), MANY_TO_MANY, 8, &["exact per-key counts"]).await;
    assert_uniform(&mut session, ("reservoir", "auto"), OWNERS_AND_PETS, 8, &["Reservoir"]).await;
    // Only `visits` has row ids here, so it is the root and the skew is in its child.
    let into_skew =
        "SELECT v.owner, v.n, p.id FROM lite.visits v JOIN my.pets p ON p.owner = v.owner AND v.n > 2";
    assert_uniform(&mut session, ("ceiling", "rowid"), into_skew, 8, &["counted ceiling"]).await;
    assert_uniform(&mut session, ("heavy", "rowid"), into_skew, 8, &["heavy keys 2", "picked at the source"])
        .await;
    assert_uniform(&mut session, ("heavy", "bernoulli"), into_skew, 3, &["Bernoulli filter"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_shape_of_join_is_uniform() {
    let fixture = fixture().await;
    let mut session = fixture.session().await;
    let shapes = [
        // A chain, a star, and a cycle.
        "SELECT o.id, p.id, v.n FROM my.owners o JOIN pg.pets p ON p.owner = o.id JOIN lite.visits v ON v.pet = p.id",
        "SELECT o.id, p.id, v.n FROM lite.owners o JOIN my.pets p ON p.owner = o.id JOIN pg.visits v ON v.owner = o.id WHERE o.id > 3",
        "SELECT o.id, p.id, v.n FROM my.owners o JOIN pg.pets p ON p.owner = o.id JOIN lite.visits v ON v.pet = p.id AND v.owner = o.id",
        // A composite key with text, and a filter across tables.
        "SELECT o.id, p.id FROM pg.owners o JOIN my.pets p ON p.code = o.code AND p.owner = o.id WHERE p.kind < o.region",
        "SELECT o.id, p.id, v.n FROM pg.owners o LEFT JOIN lite.pets p ON p.owner = o.id AND p.kind = 1 LEFT JOIN my.visits v ON v.pet = p.id",
        "SELECT o.id, p.id FROM pg.owners o LEFT JOIN my.pets p ON p.owner = o.id AND p.kind < o.region",
        "SELECT owner, id FROM pg.pets p WHERE owner IN (SELECT owner FROM my.visits) AND NOT EXISTS (SELECT 1 FROM lite.visits v WHERE v.pet = p.id)",
        "SELECT o.id, u.n FROM my.owners o JOIN (SELECT owner, id AS n FROM pg.pets WHERE id > 30 UNION ALL SELECT owner, -n FROM lite.visits) u ON u.owner = o.id",
    ];
    for (shape, weights) in shapes.iter().flat_map(|shape| [(shape, "heavy"), (shape, "exact")]) {
        assert_uniform(&mut session, (weights, "auto"), shape, 4, &["GroupSampleJoin"]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn samples_of_nearly_all_rows_or_more_are_uniform() {
    let fixture = fixture().await;
    let mut session = fixture.session().await;
    for settings in [("heavy", "key"), ("exact", "auto"), ("ceiling", "bernoulli"), ("reservoir", "auto")] {
        for size in [50, 54, 1_000_000_000_000] {
            assert_uniform(&mut session, settings, OWNERS_AND_PETS, size, &[]).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn stale_and_absurd_statistics_do_not_bias_a_sample() {
    let fixture = fixture().await;
    let mut session = fixture.session().await;
    session.rows("SET sample_weights = 'heavy'").await;
    session.rows(&format!("{MANY_TO_MANY} LIMIT SAMPLE 5")).await;
    let newcomers: Vec<_> = (100..130).map(|id| format!("({id}, 18, 'o6', 0)")).collect();
    fixture.run("pg", &format!("INSERT INTO pets VALUES {}", newcomers.join(", "))).await;
    fixture
        .run(
            "lite",
            "INSERT INTO visits VALUES (13, 1, 12), (14, 1, 12), (15, 1, 12), (16, 1, 12), (17, 1, 12)",
        )
        .await;
    assert_uniform(&mut session, ("heavy", "auto"), MANY_TO_MANY, 12, &["GroupSampleJoin"]).await;
    for seed in 0..3 {
        let mut misled = fixture.session_through(|adapter| with_absurd_statistics(adapter, seed)).await;
        assert_uniform(&mut misled, ("auto", "auto"), MANY_TO_MANY, 12, &[]).await;
    }
}

/// Samples of owners and pets from a sampler that is handed the groups of rows.
fn modelled(
    mut sampler: impl FnMut(&[Vec<usize>], &mut ChaCha8Rng) -> Vec<usize>,
    pets: &[usize],
) -> Evidence {
    let keys: Vec<String> =
        pets.iter().enumerate().flat_map(|(owner, &pets)| vec![owner.to_string(); pets]).collect();
    let rows_of = |owner: usize| (0..keys.len()).filter(|&row| keys[row] == owner.to_string()).collect();
    let groups: Vec<Vec<usize>> =
        (0..pets.len()).map(rows_of).filter(|group: &Vec<_>| !group.is_empty()).collect();
    let mut random = ChaCha8Rng::seed_from_u64(1);
    Evidence { samples: (0..TRIALS).map(|_| sampler(&groups, &mut random)).collect(), keys }
}

#[test]
fn the_tests_reject_a_sampler_that_trusts_histogram_weights() {
    // The paper's sampler. Its histogram knows the heaviest key, and averages the others in one bucket.
    let histogram_weights = |groups: &[Vec<usize>], random: &mut ChaCha8Rng| {
        let weight = |group: &Vec<usize>| if group.len() == PETS[0] { PETS[0] } else { 3 };
        let mut sample = Vec::new();
        while sample.len() < 8 {
            let row = *groups.choose_weighted(random, weight).unwrap().choose(random).unwrap();
            sample.extend((!sample.contains(&row)).then_some(row));
        }
        sample
    };
    assert!(modelled(histogram_weights, &PETS).inclusion() > LIMIT);
}

#[test]
fn only_the_pair_test_rejects_a_sampler_that_keeps_whole_groups() {
    let whole_groups = |groups: &[Vec<usize>], random: &mut ChaCha8Rng| {
        let mut sample: Vec<usize> = groups.sample(random, 4).flatten().copied().collect();
        sample.shuffle(random);
        sample
    };
    let evidence = modelled(whole_groups, &[2; 20]);
    assert!(evidence.inclusion() < LIMIT && evidence.first_row() < LIMIT);
    assert!(evidence.pairs() > LIMIT);
}
