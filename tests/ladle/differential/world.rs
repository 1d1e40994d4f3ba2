//! One seed's tables on the three systems and in the oracle, and the engines that read them.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::sync::Arc;

use ladle::Session;
use ladle::adapter::Adapter;
use rand::SeedableRng;

use super::schema::Schema;
use super::{Random, pick};
use crate::cluster::Cluster;
use crate::support::{Fixture, SOURCES, SessionExt, adapters};

/// How each system's direct connection starts. MySQL's mode lets zero dates in.
const PREAMBLES: [&str; 3] = [
    "SET timezone = 'UTC'; \
     CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);",
    "SET sql_mode = 'STRICT_ALL_TABLES,NO_BACKSLASH_ESCAPES';",
    "SELECT 1;",
];

pub struct World {
    pub seed: u64,
    pub schema: Schema,
    pub plain: Session,
    /// With pushdown on, each named for its statistics.
    pub pushing: [(&'static str, Session); 5],
    /// One joins in partitions, and the other gives all that it can to workers.
    pub parallel: [Session; 2],
    _cluster: Cluster,
    /// Its PostgreSQL database has all tables, in schemas named after their sources.
    pub oracle: Fixture,
    fixture: Fixture,
    /// All that has been run on each source.
    scripts: [String; 3],
}

impl World {
    /// With the first instalment of rows, which is all that the stale statistics ever know of.
    pub async fn new(seed: u64) -> Self {
        let (fixture, oracle) = (Fixture::new().await, Fixture::new().await);
        let pushing = [
            ("true", fixture.session().await),
            ("stale", fixture.session().await),
            ("only scans and no", fixture.session_through(adapters::scan_only).await),
            ("absurd", fixture.session_through(|inner| adapters::with_absurd_statistics(inner, seed)).await),
            ("inflated", fixture.session_through(|inner| inflated(inner, seed)).await),
        ];
        let (schema, plain) = (Schema::random(&mut Random::seed_from_u64(seed)), fixture.session().await);
        let cluster = Cluster::on(&fixture);
        let parallel = [
            pushing[0].1.with(&["partitions = 5", "percent_count = 'exact'"]).await,
            cluster.session(&fixture).await.with(&["use_workers = always", "percent_count = 'exact'"]).await,
        ];
        let mut world = Self {
            seed,
            schema,
            plain,
            pushing,
            parallel,
            _cluster: cluster,
            oracle,
            fixture,
            scripts: Default::default(),
        };
        world.plain.rows("SET pushdown = off").await;
        world.oracle.run("pg", "SET jit = off; SET statement_timeout = '10s'").await;
        for (position, source) in SOURCES.into_iter().enumerate() {
            world.oracle.run("pg", &format!("CREATE SCHEMA {source}")).await;
            world.run(position, PREAMBLES[position].to_owned()).await;
            let tables = || world.schema.tables.iter().filter(|table| table.source == source);
            world.oracle.run("pg", &tables().map(|table| table.create_in_oracle()).collect::<String>()).await;
            let create = tables().map(|table| table.create()).collect::<Vec<_>>().join("\n");
            world.run(position, create).await;
        }
        world.insert(0).await;
        for source in SOURCES {
            world.pushing[1].1.rows(&format!("ANALYZE {source}")).await;
        }
        world
    }

    /// Adds rows, and brings the true statistics up to date.
    pub async fn insert(&mut self, instalment: usize) {
        for (position, source) in SOURCES.into_iter().enumerate() {
            let tables = || self.schema.tables.iter().filter(|table| table.source == source);
            let local: String = tables().filter_map(|table| table.insert_in_oracle(instalment)).collect();
            let inserts: Vec<_> = tables().filter_map(|table| table.insert(instalment)).collect();
            if !inserts.is_empty() {
                self.oracle.run("pg", &local).await;
                self.run(position, inserts.join("\n")).await;
            }
            if instalment > 0 {
                let place = if self.seed.is_multiple_of(2) { " AT SOURCE" } else { "" };
                self.pushing[0].1.rows(&format!("ANALYZE {source}{place}")).await;
            }
        }
    }

    async fn run(&mut self, source: usize, sql: String) {
        self.fixture.run(SOURCES[source], &sql).await;
        self.scripts[source] += &(sql + "\n");
    }

    /// Writes the statements that make the sources as they are now, and tells where.
    pub fn save(&self) -> PathBuf {
        let mut state = DefaultHasher::new();
        self.scripts.hash(&mut state);
        let name = format!("differential-{}-{:04x}", self.seed, state.finish() as u16);
        let directory = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
        std::fs::create_dir_all(&directory).unwrap();
        for (source, script) in SOURCES.iter().zip(&self.scripts) {
            std::fs::write(directory.join(format!("{source}.sql")), script).unwrap();
        }
        directory
    }
}

/// Calls most tables large, so that the plans meant for large tables are chosen.
fn inflated(inner: Arc<dyn Adapter>, seed: u64) -> Arc<dyn Adapter> {
    adapters::with_statistics(inner, move |table| {
        let name: u64 = table.name.table.bytes().map(u64::from).sum();
        let rng = &mut Random::seed_from_u64(seed.wrapping_mul(10_000).wrapping_add(name));
        let rows = pick(rng, &[20, 5_000, 1_000_000, 1_000_000, 50_000_000]);
        adapters::evenly_spread(table, rows.into(), (rows / pick(rng, &[1, 4, 100, 10_000])).max(10))
    })
}
