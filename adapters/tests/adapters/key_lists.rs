//! Long key lists. The differential test covers the meaning of short ones.

use ladle_adapters::{Expr, SortKey, Value};

use crate::support::{Db, Derive, SYSTEMS, column, ints};

const SETUP: &str = "CREATE TABLE t (id integer PRIMARY KEY, half int, name varchar(20), loose int);
    INSERT INTO t SELECT n, n - n % 2, CASE WHEN n > 1 THEN n END, n FROM numbers; CREATE INDEX by_half ON t (half, name)";

#[tokio::test]
async fn long_lists_are_split_without_losing_or_repeating_rows() {
    for system in SYSTEMS {
        let db = Db::with_numbers(system, 30_000, SETUP).await;
        let ids = db.scan("t").await.select([column(0)]);
        let odd = ints((0..200_000).rev().map(|n| [2 * n + 1]));
        for key in [0, 3] {
            assert!(
                db.sorted(&ids.keys(vec![column(key)], odd.clone())).await
                    == ints((1..30_000).step_by(2).map(|n| [n]))
            );
        }

        let mut limited = ids.keys(vec![column(0)], odd.clone());
        limited.limit = Some(7001);
        let mut rows = db.sorted(&limited).await;
        rows.dedup();
        assert_eq!(rows.len(), 7001);
        (limited.order_by, limited.limit) = (vec![SortKey::new(column(3), true, true)], Some(2));
        if db.adapter.accepts(&limited) {
            assert_eq!(db.rows(&limited).await, ints([[29_999], [29_997]]));
        }

        let mut counts = ids
            .keys(vec![column(1)], ints((1..12_000).map(|n| [2 * n])))
            .select([column(1), Expr::count_rows()]);
        counts.group_by = Some(vec![column(1)]);
        assert!(db.sorted(&counts).await == ints((1..12_000).map(|n| [2 * n, 2])));

        let name = |n: i128| if n == 1 { Value::Null } else { Value::Text(n.to_string()) };
        let pairs = (1..=12_000).map(|n| vec![Value::Int(n - n % 2), name(n)]).collect();
        assert!(
            db.sorted(&ids.keys(vec![column(1), column(2)], pairs)).await == ints((1..=12_000).map(|n| [n]))
        );
    }
}

#[tokio::test]
async fn a_list_larger_than_a_packet_is_sent_in_parts() {
    let db = Db::with_numbers(crate::support::System::MySql, 10, SETUP).await;
    let names =
        (0..20_000).map(|n| vec![Value::Text(if n < 5 { n.to_string() } else { format!("{n:\\>1000}") })]);
    let query = db.scan("t").await.select([column(0)]).keys(vec![column(2)], names.collect());
    assert_eq!(db.sorted(&query).await, ints([[2], [3], [4]]));
}

#[tokio::test]
async fn explain_shortens_lists() {
    for system in SYSTEMS {
        let db = Db::with_numbers(system, 10, SETUP).await;
        let scan = db.scan("t").await;
        let (empty, long) = (
            scan.keys(vec![column(0)], Vec::new()),
            scan.keys(vec![column(0)], ints((0..9000).map(|n| [n]))),
        );
        assert!(db.adapter.explain(&empty).ends_with("IN (<keys>)"));
        assert!(db.rows(&empty).await.is_empty());
        let shown = db.adapter.explain(&long);
        assert!(shown.len() < 250 && shown.contains("and 8990 more"), "{shown}");
    }
}
