//! Values on the wire, compared with those that PostgreSQL sends.

use std::error::Error;

use tokio_postgres::types::private::BytesMut;
use tokio_postgres::types::{Format, FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, SimpleQueryMessage};

use super::{Server, connect};
use crate::support::Fixture;

/// Each type with values of it, between bars.
const VALUES: &[(&str, &str)] = &[
    ("bool", "t|f"),
    ("int2", "-32768|7"),
    ("int4", "2147483647|0"),
    ("int8", "-9223372036854775808"),
    ("float4", "0.1|1|1e10|123456.7|NaN|-Infinity"),
    ("float8", "0.1|-1e-7|1.5e300|123456789012345|1e15|0.0001|Infinity"),
    ("numeric(12,2)", "0|-0.05|10000|1234567890.12"),
    ("numeric(50,9)", "-12345678901234567890123456789012345678901.000000001|0.000000001"),
    ("numeric", "1.5|100000000|0|-0.00001"),
    ("text", "|NULL|a \"b\", {c} \\ 'é'"),
    ("bytea", "\\x|\\x00ff5c"),
    ("date", "2024-02-29|0001-01-01|0044-03-15 BC|5874897-12-31|infinity|-infinity"),
    ("time", "00:00|23:59:59.999999|12:00:00.5"),
    ("timestamp", "1969-12-31 23:59:59.25|0044-03-15 12:00 BC|20000-01-01|infinity|-infinity"),
    ("timestamptz", "2024-06-01 12:00+02|infinity"),
    ("interval", "0|1 year 2 mons 3 days 04:05:06.7|-1 day +02:00|-1 year -1 mon 1 day|100:00|-00:00:00.5"),
];

/// A value of any type, as its bytes.
#[derive(Debug, PartialEq)]
struct Raw(Vec<u8>, bool);

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

impl FromSql<'_> for Raw {
    fn from_sql(_: &Type, bytes: &[u8]) -> Outcome<Self> {
        Ok(Self(bytes.to_vec(), true))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

impl ToSql for Raw {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Outcome<IsNull> {
        out.extend_from_slice(&self.0);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        if self.1 { Format::Binary } else { Format::Text }
    }

    to_sql_checked!();
}

async fn texts(client: &Client, sql: &str) -> Vec<Vec<Option<String>>> {
    let cells = |message| match message {
        SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).map(|index| row.get(index).map(str::to_owned)).collect())
        }
        _ => None,
    };
    client.simple_query(sql).await.unwrap().into_iter().filter_map(cells).collect()
}

async fn binaries(client: &Client, sql: &str) -> Vec<(Type, Option<Raw>)> {
    let rows = client.query(sql, &[]).await.unwrap();
    rows.iter().map(|row| (row.columns()[0].type_().clone(), row.get(0))).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn results_and_parameters_have_the_bytes_that_postgresql_has() {
    let fixture = Fixture::new().await;
    let postgres = connect(fixture.url("pg")).await.unwrap();
    postgres.batch_execute("SET TIME ZONE UTC").await.unwrap();
    for (number, (name, values)) in VALUES.iter().enumerate() {
        let sql = format!(
            "CREATE TABLE t{number} AS
                 SELECT id, v::{name} FROM unnest(string_to_array($${values}$$, '|') || NULL::text) WITH ORDINALITY u(v, id);
             CREATE TABLE a{number} (id int, v {name}[]);
             INSERT INTO a{number} VALUES (1, ARRAY(SELECT v FROM t{number} ORDER BY id)), (2, '{{}}'), (3, NULL)"
        );
        postgres.batch_execute(&sql).await.unwrap();
    }
    let server = Server::on(&fixture);
    let ladle = server.client().await;
    for table in (0..VALUES.len()).flat_map(|number| [format!("t{number}"), format!("a{number}")]) {
        let sql = format!("SELECT v FROM {table} ORDER BY id");
        let (text, binary) = (texts(&postgres, &sql).await, binaries(&postgres, &sql).await);
        assert_eq!(texts(&ladle, &sql).await, text, "{table}");
        assert_eq!(binaries(&ladle, &sql).await, binary, "{table}");
        let echo = ladle.prepare_typed("SELECT $1", &[binary[0].0.clone()]).await.unwrap();
        // The elements of an array parameter share one scale.
        let is_mixed = table == "a8";
        for (text, (_, binary)) in text.into_iter().zip(&binary).filter(|_| !is_mixed) {
            let text = text[0].as_ref().map(|text| Raw(text.clone().into_bytes(), false));
            for value in [&text, binary] {
                let row = ladle
                    .query_one(&echo, &[value])
                    .await
                    .unwrap_or_else(|error| panic!("{table}: {error:?}"));
                assert_eq!(&row.get::<_, Option<Raw>>(0), binary, "{table}: {value:?}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn types_that_postgresql_lacks_become_wider_ones_or_text() {
    let fixture = Fixture::new().await;
    let columns =
        "a tinyint, b tinyint unsigned, c smallint unsigned, d int unsigned, e bigint unsigned, f time";
    let row = "-128, 255, 65535, 4294967295, 18446744073709551615, '-838:59:59'";
    fixture.run("my", &format!("CREATE TABLE t ({columns}); INSERT INTO t VALUES ({row})")).await;
    let server = Server::on(&fixture);
    let client = server.client().await;
    let sql = "SELECT *, NULL, named_struct('x', a), [[1], [2, 3]], TIMESTAMP '2024-01-03 01:00' - TIMESTAMP '2024-01-01'
               FROM my.t";
    let statement = client.prepare(sql).await.unwrap();
    let types: Vec<_> = statement.columns().iter().map(|column| column.type_().name()).collect();
    assert_eq!(types.join(" "), "int2 int2 int4 int8 numeric time text text text interval");
    let shown: Vec<_> =
        texts(&client, sql).await.remove(0).into_iter().map(Option::unwrap_or_default).collect();
    let expected = r#"-128|255|65535|4294967295|18446744073709551615|-838:59:59||{"x":-128}|[[1],[2,3]]|2 days 01:00:00"#;
    assert_eq!(shown.join("|"), expected);
    let row = client.query_one("SELECT b, d FROM my.t WHERE c = $1", &[&65535]).await.unwrap();
    assert_eq!((row.get::<_, i16>(0), row.get::<_, i64>(1)), (255, 4_294_967_295));
    assert!(client.query(&statement, &[]).await.is_err(), "such a time has no binary form");
}
