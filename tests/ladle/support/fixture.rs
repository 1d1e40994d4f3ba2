//! Three empty databases for one test.

use std::sync::Arc;

use ladle::adapter::{self, Adapter};
use ladle::{Engine, Session};
use tempfile::TempDir;
use tokio::sync::Mutex;

use super::bank;
use super::direct::{Direct, Failure};

/// The names under which a fixture's PostgreSQL, MySQL and SQLite databases are attached.
pub const SOURCES: [&str; 3] = ["pg", "my", "lite"];

/// A new database on each server and a new SQLite file, which are dropped with it.
pub struct Fixture {
    urls: [String; 3],
    connections: Vec<Mutex<Direct>>,
    _databases: Databases,
    _directory: TempDir,
}

impl Fixture {
    pub async fn new() -> Self {
        let databases = Databases {
            name: format!("ladle_test_{:016x}", rand::random::<u64>()),
            servers: ["LADLE_TEST_POSTGRES", "LADLE_TEST_MYSQL"].map(server_url),
        };
        for server in &databases.servers {
            let mut direct = Direct::connect(server).await.expect("a test server does not answer");
            let encoding = match direct {
                Direct::Postgres(_) => "TEMPLATE template0 ENCODING 'UTF8'",
                _ => "CHARACTER SET utf8mb4",
            };
            direct.run(&format!("CREATE DATABASE {} {encoding}", databases.name)).await.unwrap();
        }
        let directory = TempDir::new().unwrap();
        let [postgres, mysql] = databases.servers.each_ref().map(|url| with_database(url, &databases.name));
        let urls = [postgres, mysql, format!("sqlite://{}", directory.path().join("lite.db").display())];
        let mut connections = Vec::new();
        for url in &urls {
            connections.push(Mutex::new(Direct::connect(url).await.unwrap()));
        }
        let fixture = Self { urls, connections, _databases: databases, _directory: directory };
        // With a write-ahead log, a test can write while Ladle holds a snapshot.
        fixture.run("lite", "PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF").await;
        fixture
    }

    /// With `pg.customers`, `pg.insurances`, `my.accounts` and `lite.claims`.
    pub async fn with_bank(scale: f64) -> Self {
        let fixture = Self::new().await;
        let [crm, bank, risk] = &fixture.urls;
        bank::load(scale, crm, bank, risk).await.unwrap();
        fixture
    }

    pub fn url(&self, source: &str) -> &str {
        &self.urls[position(source)]
    }

    /// Runs statements directly on one system, always over the same connection, and gives their rows.
    pub async fn run(&self, source: &str, sql: &str) -> Vec<Vec<String>> {
        self.try_run(source, sql).await.unwrap_or_else(|error| panic!("{source}: {error}\n{sql}"))
    }

    pub async fn try_run(&self, source: &str, sql: &str) -> Result<Vec<Vec<String>>, Failure> {
        self.connections[position(source)].lock().await.run(sql).await
    }

    /// Runs the same statements directly on all three systems.
    pub async fn run_on_all(&self, sql: &str) {
        for source in SOURCES {
            self.run(source, sql).await;
        }
    }

    /// Whether `my` is MariaDB rather than MySQL.
    pub async fn is_mariadb(&self) -> bool {
        self.run("my", "SELECT version()").await[0][0].contains("MariaDB")
    }

    /// A new engine, with nothing cached and the three sources attached.
    pub async fn engine(&self) -> Engine {
        let engine = Engine::new();
        for source in SOURCES {
            engine.attach(source, self.url(source)).await.unwrap();
        }
        engine
    }

    /// A session on a new engine.
    pub async fn session(&self) -> Session {
        self.engine().await.session()
    }

    /// A session on a new engine, whose adapters have each been passed through `wrap`.
    pub async fn session_through(&self, wrap: impl Fn(Arc<dyn Adapter>) -> Arc<dyn Adapter>) -> Session {
        let engine = Engine::new();
        for source in SOURCES {
            engine.attach_adapter(source, wrap(adapter::open(self.url(source)).unwrap())).await.unwrap();
        }
        engine.session()
    }
}

fn position(source: &str) -> usize {
    SOURCES
        .iter()
        .position(|name| *name == source)
        .unwrap_or_else(|| panic!("{source} is not in {SOURCES:?}"))
}

fn server_url(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| {
        panic!("{variable} is not set: run the tests with scripts/test, which starts servers")
    })
}

fn with_database(url: &str, database: &str) -> String {
    let (address, options) = url.split_at(url.find('?').unwrap_or(url.len()));
    let (scheme, rest) = address.split_once("://").expect("a server's URL has a scheme");
    let authority = rest.split('/').next().unwrap_or(rest);
    format!("{scheme}://{authority}/{database}{options}")
}

/// A database of one name on both servers.
struct Databases {
    name: String,
    servers: [String; 2],
}

impl Databases {
    async fn drop_from(&self, server: &str) -> Result<(), Failure> {
        let (name, mut direct) = (&self.name, Direct::connect(server).await?);
        if matches!(direct, Direct::Postgres(_)) {
            return direct.run(&format!("DROP DATABASE IF EXISTS {name} WITH (FORCE)")).await.map(drop);
        }
        // An open snapshot on this database would make DROP wait for it.
        for row in
            direct.run(&format!("SELECT id FROM information_schema.processlist WHERE db = '{name}'")).await?
        {
            let _already_gone = direct.run(&format!("KILL {}", row[0])).await;
        }
        direct.run(&format!("DROP DATABASE IF EXISTS {name}")).await.map(drop)
    }
}

impl Drop for Databases {
    /// On a thread and runtime of its own, since the test's runtime cannot be waited on from here.
    fn drop(&mut self) {
        let drop_all = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            for server in &self.servers {
                if let Err(error) = runtime.block_on(self.drop_from(server)) {
                    eprintln!("database {} was not dropped: {error}", self.name);
                }
            }
        };
        std::thread::scope(|scope| drop(scope.spawn(drop_all).join()));
    }
}

/// Inserts the rows 1 to `rows` (at most 100,000), whose columns are expressions of `n`.
pub fn fill(table: &str, columns: &str, rows: u32) -> String {
    let digits = (0..10).map(|digit| format!("SELECT {digit} AS d")).collect::<Vec<_>>().join(" UNION ALL ");
    let places = ["a", "b", "c", "e", "f"].map(|name| format!("({digits}) {name}")).join(", ");
    let numbers =
        format!("SELECT 1 + a.d + 10 * b.d + 100 * c.d + 1000 * e.d + 10000 * f.d AS n FROM {places}");
    format!("INSERT INTO {table} SELECT {columns} FROM ({numbers}) numbers WHERE n <= {rows}")
}
