//! Parameters from Rust values, and rows into them.

use std::collections::BTreeMap;
use std::fmt::Debug;

use chrono::{DateTime, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use futures::StreamExt;
use ladle::{Engine, ErrorKind};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::cli::assert_has;
use crate::support::{Fixture, SOURCES};

async fn read<T: DeserializeOwned>(sql: &str) -> ladle::Result<Vec<T>> {
    Engine::new().session().run(sql).await?.rows().collect().await
}

async fn one<T: DeserializeOwned>(sql: &str) -> T {
    read(sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}")).remove(0)
}

async fn unfit<T: DeserializeOwned + Debug>(sql: &str) -> String {
    let error = read::<T>(sql).await.expect_err(sql);
    assert_eq!(error.kind(), ErrorKind::Data);
    error.to_string()
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum State {
    Open,
    Closed,
}

#[derive(Debug, PartialEq, Deserialize)]
struct Account {
    id: u16,
    owner: Option<String>,
    balance: f64,
    opened: String,
    active: bool,
    state: State,
}

#[tokio::test]
async fn a_struct_reads_the_same_from_each_system() {
    let fixture = Fixture::new().await;
    let table =
        "CREATE TABLE t (ID int, Owner varchar(9), balance decimal(12, 2), opened date, active boolean,
                                 state varchar(9), unused int);
                 INSERT INTO t VALUES (1, 'Ann', 10.25, '2024-02-29', true, 'open', 0),
                                      (2, NULL, -3, '1969-12-31', false, 'closed', NULL)";
    fixture.run_on_all(table).await;
    let account = |id, owner: Option<&str>, balance, opened: &str, state| {
        let (owner, opened) = (owner.map(str::to_owned), opened.to_owned());
        Account { id, owner, balance, opened, active: state == State::Open, state }
    };
    let expected = [
        account(1, Some("Ann"), 10.25, "2024-02-29", State::Open),
        account(2, None, -3.0, "1969-12-31", State::Closed),
    ];
    let mut session = fixture.session().await;
    for source in SOURCES {
        let mut rows =
            session.run(&format!("SELECT * FROM {source}.t ORDER BY id")).await.unwrap().rows::<Account>();
        for account in &expected {
            assert_eq!(&rows.next().await.unwrap().unwrap(), account);
        }
        assert!(rows.next().await.is_none());
        assert_eq!(rows.metrics().rows(), 2);

        let sql = format!(
            "SELECT sum(id), avg(balance), count(*) FROM {source}.t WHERE opened <= ? AND active = ?"
        );
        let day = NaiveDate::from_ymd_opt(2024, 2, 29).unwrap();
        let totals = session.run_with(&sql, &[day.into(), true.into()]).await.unwrap();
        assert_eq!(totals.rows::<(i64, f32, usize)>().collect().await.unwrap(), [(1, 10.25, 1)]);
    }
}

#[tokio::test]
async fn parameters_come_back_as_they_went() {
    let moment: DateTime<FixedOffset> = "2024-03-01T09:30:00.25+02:00".parse().unwrap();
    let sql = "SELECT ?, ?, ?, ?, ?, ?, ?, ?, CAST(? AS timestamptz)";
    let parameters = [
        u64::MAX.into(),
        0.5.into(),
        "it's".into(),
        vec![0u8, 255].into(),
        None::<&str>.into(),
        moment.date_naive().into(),
        moment.time().into(),
        moment.naive_local().into(),
        moment.into(),
    ];
    type Row = (u64, f64, String, Vec<u8>, Option<String>, String, String, String, String);
    let result = Engine::new().session().run_with(sql, &parameters).await.unwrap();
    let (number, half, text, bytes, nothing, date, time, local, zoned) =
        result.rows::<Row>().collect().await.unwrap().remove(0);
    assert_eq!((number, half, text.as_str(), bytes, nothing), (u64::MAX, 0.5, "it's", vec![0, 255], None));
    // chrono's own Deserialize parses text like this.
    assert_eq!(date.parse::<NaiveDate>(), Ok(moment.date_naive()));
    assert_eq!(time.parse::<NaiveTime>(), Ok(moment.time()));
    assert_eq!(local.parse::<NaiveDateTime>(), Ok(moment.naive_local()));
    assert_eq!(zoned.parse::<DateTime<Utc>>(), Ok(moment.to_utc()));
}

#[tokio::test]
async fn rows_take_many_shapes() {
    #[derive(Debug, PartialEq, Deserialize)]
    struct Id(i32);
    #[derive(Debug, PartialEq, Deserialize)]
    struct Point {
        x: i8,
        y: Option<f64>,
    }

    assert_eq!(read::<Option<Id>>("VALUES (1), (NULL)").await.unwrap(), [Some(Id(1)), None]);
    assert_eq!(one::<Vec<i64>>("SELECT 1, 2.00").await, [1, 2]);
    assert_eq!(one::<Vec<Option<String>>>("SELECT ARRAY[1.50, NULL]").await, [Some("1.50".to_owned()), None]);
    assert_eq!(one::<(Vec<Vec<u8>>,)>("SELECT ARRAY[ARRAY[1], ARRAY[2, 3]]").await.0, [vec![1], vec![2, 3]]);
    assert_eq!(one::<Point>("SELECT 1 AS \"X\", 2 AS x, 3 AS \"Y\"").await, Point { x: 2, y: Some(3.0) });
    assert_eq!(
        one::<(Point,)>("SELECT named_struct('x', 1, 'y', 0.5)").await.0,
        Point { x: 1, y: Some(0.5) }
    );
    assert_eq!(one::<(Point,)>("SELECT '{\"x\": 4}'").await.0, Point { x: 4, y: None });
    let by_name = one::<BTreeMap<String, i64>>("SELECT 1 AS a, 2 AS a").await;
    assert_eq!(by_name, [("a".to_owned(), 1), ("a_2".to_owned(), 2)].into());
    assert_eq!(
        one::<serde_json::Value>("SELECT 1 AS n, 0.10 AS d, NULL AS z, INTERVAL '2 days' AS i, true AS b")
            .await,
        json!({"n": 1, "d": "0.10", "z": null, "i": "2 days", "b": true})
    );
    let wide = "1234567890123456789012345678901234567890123456789.5";
    assert_eq!(
        one::<(String, f64)>(&format!("SELECT {wide}, {wide}")).await,
        (wide.to_owned(), wide.parse().unwrap())
    );
}

#[tokio::test]
async fn a_value_that_does_not_fit_is_never_rounded_or_zeroed() {
    assert_has(&unfit::<(i64,)>("SELECT NULL + 1 AS n").await, &["row 1", "column n", "NULL", "Option"]);
    assert_has(&unfit::<String>("SELECT CAST(NULL AS text)").await, &["NULL"]);
    assert_has(&unfit::<i64>("SELECT 1.5 AS price").await, &["column price", "1.5", "i64"]);
    assert_has(&unfit::<u8>("SELECT 256").await, &["256", "u8"]);
    assert_has(&unfit::<bool>("SELECT 2").await, &["boolean"]);
    assert_has(&unfit::<State>("SELECT 'ajar'").await, &["ajar"]);
    assert_has(&unfit::<(i64, i64)>("SELECT 1, 2, 3").await, &["takes 2", "there are 3"]);
    assert_has(&unfit::<Account>("SELECT 1 AS id").await, &["missing field `balance`"]);

    let result = Engine::new().session().run("VALUES (1), (-1), (2)").await.unwrap();
    let outcomes: Vec<_> = StreamExt::collect(result.rows::<u8>().map(|row| row.map_err(|_| ()))).await;
    assert_eq!(outcomes, [Ok(1), Err(())]);
}
