//! Samples a join across two SQLite files from Rust. Run it with `cargo run --example embed`.

use std::error::Error;
use std::io::{self, Write};
use std::path::Path;

use futures::TryStreamExt;
use ladle::Engine;

#[derive(serde::Deserialize)]
struct Parcel {
    id: u32,
    total: i64,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    run(&mut io::stdout()).await
}

pub async fn run(out: &mut impl Write) -> Result<(), Box<dyn Error>> {
    let directory = tempfile::tempdir()?;
    let (shop, post) = (directory.path().join("shop.db"), directory.path().join("post.db"));
    create(&shop, "orders (id INTEGER PRIMARY KEY, total INTEGER)", "n, n % 90 + 10")?;
    create(&post, "parcels (id INTEGER PRIMARY KEY, order_id INTEGER)", "n, (n + 1) / 2")?;

    // A postgres:// or mysql:// URL goes in the same place.
    let engine = Engine::new();
    engine.attach("shop", &shop.to_string_lossy()).await?;
    engine.attach("post", &post.to_string_lossy()).await?;

    let sql = "SELECT p.id, o.total
               FROM post.parcels p JOIN shop.orders o ON o.id = p.order_id
               WHERE o.total > $1
               LIMIT SAMPLE 5";
    let mut parcels = engine.session().run_with(sql, &[50.into()]).await?.rows::<Parcel>();
    while let Some(Parcel { id, total }) = parcels.try_next().await? {
        writeln!(out, "parcel {id} belongs to an order of {total}")?;
    }
    for source in parcels.metrics().sources {
        writeln!(out, "{} sent {} rows", source.name, source.rows)?;
    }

    engine.close().await;
    Ok(())
}

/// A SQLite file with one table, whose rows are made from the numbers `n` up to 100,000.
fn create(path: &Path, table: &str, row: &str) -> rusqlite::Result<()> {
    let name = table.split(' ').next().unwrap_or(table);
    rusqlite::Connection::open(path)?.execute_batch(&format!(
        "CREATE TABLE {table};
         WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 100000)
         INSERT INTO {name} SELECT {row} FROM numbers"
    ))
}
