//! Finds out why two sources disagree from ten examples, and reconciles them with a function. Run it
//! with `cargo run --example reconcile`.

use std::error::Error;
use std::path::Path;

use ladle::arrow::util::display::array_value_to_string;
use ladle::{Engine, Session};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const CONFLICTS: &str = "SELECT * FROM prices WHERE shop_price <> supplier_price LIMIT FIRST 10";

#[tokio::main]
async fn main() -> Result<()> {
    reconcile().await.map(drop)
}

/// Returns how many conflicts each attempt listed.
pub async fn reconcile() -> Result<Vec<usize>> {
    let directory = tempfile::tempdir()?;
    let (shop, supplier) = (directory.path().join("shop.db"), directory.path().join("supplier.db"));
    create(&shop, "products", "id INTEGER PRIMARY KEY, price DECIMAL(9, 2)", "n, (n % 900 + 100) / 4.0")?;
    // The supplier counts in cents, and prices some articles by the dozen.
    let article = "n, (n % 900 + 100) * 25 * iif(n % 40, 1, 12), iif(n % 40, 'piece', 'dozen')";
    create(&supplier, "articles", "id INTEGER PRIMARY KEY, price INTEGER, unit TEXT", article)?;

    let engine = Engine::new();
    engine.attach("shop", &shop.to_string_lossy()).await?;
    engine.attach("supplier", &supplier.to_string_lossy()).await?;
    let mut session = engine.session();
    session.run("CREATE FUNCTION unit_price(price, unit) AS price").await?;
    let view = "CREATE VIEW prices AS
                SELECT id, p.price AS shop_price, unit_price(a.price, a.unit) AS supplier_price, a.unit
                FROM shop.products p JOIN supplier.articles a USING (id)";
    session.run(view).await?;

    println!("Taken as they are, the supplier's prices are 100 times the shop's:");
    let mut listed = vec![show(&mut session, CONFLICTS).await?];

    session.run("CREATE OR REPLACE FUNCTION unit_price(price, unit) AS price * 0.01").await?;
    println!("\nRead as cents, those by the dozen still differ:");
    listed.push(show(&mut session, CONFLICTS).await?);

    let by_the_piece = "CREATE OR REPLACE FUNCTION unit_price(price, unit)
                        AS price * 0.01 / CASE unit WHEN 'dozen' THEN 12 ELSE 1 END";
    session.run(by_the_piece).await?;
    println!("\nRead as cents for each piece, none is left:");
    listed.push(show(&mut session, CONFLICTS).await?);

    engine.close().await;
    Ok(listed)
}

/// Prints a result, and returns its number of rows.
async fn show(session: &mut Session, sql: &str) -> Result<usize> {
    let result = session.run(sql).await?;
    let names: String =
        result.schema().fields().iter().map(|field| format!("{:>16}", field.name())).collect();
    println!("{names}");
    let mut rows = 0;
    for batch in result.collect().await? {
        for row in 0..batch.num_rows() {
            for column in batch.columns() {
                print!("{:>16}", array_value_to_string(column, row)?);
            }
            println!();
        }
        rows += batch.num_rows();
    }
    println!("({rows} rows)");
    Ok(rows)
}

/// A SQLite file with one table, whose rows are made from the numbers `n` up to 20,000.
fn create(path: &Path, table: &str, columns: &str, row: &str) -> rusqlite::Result<()> {
    rusqlite::Connection::open(path)?.execute_batch(&format!(
        "CREATE TABLE {table} ({columns});
         WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 20000)
         INSERT INTO {table} SELECT {row} FROM numbers"
    ))
}
