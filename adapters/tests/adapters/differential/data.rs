//! Tables of awkward values, in each system's own types and collations.

use rand::RngExt;
use rand::rngs::StdRng;

use crate::support::System;

/// Safe operands for arithmetic, by their position in every table.
pub const SMALL_INTEGER: usize = 1;
pub const SMALL_DECIMAL: usize = 2;
pub const TABLES: [&str; 3] = ["indexed", "plain", "viewed"];

const TEXTS: &str = "'oak'|'OAK'|'oak '|'Oak'|''|' '|'elm'|'né'|'NÉ'|'ne'|'a''b'|'d:\\n'|'50%'|'a_b'|'Z'|'10'|'9'|'?'|'oak\t'|'€'|'ÿ'";
const WIDE_TEXTS: &str = "'日本'|'😀'|'😁'|'ß'|'ss'|'\u{ff5e}'|'oak😀'";
const INTEGERS: &str = "0|1|-1|2|7|-7|100";
const EXTREMES: &str = "0|1|7|9223372036854775807|-9223372036854775808|9007199254740993|9007199254740992";
const DECIMALS: &str = "0|1|7|0.1|0.3|-0.07|999999.99|2.5|-2.5";
const FLOATS: &str = "0|0.1|0.7|1|7|-2.5|1e30|1e-30|16777216";
const DATES: &str = "'2020-02-29'|'2020-03-01'|'1969-12-31'|'1970-01-02'|'9999-12-31'|'1000-01-01'";
const TIMESTAMPS: &str =
    "'2020-02-29 00:00:00'|'2020-02-29 23:59:59.999999'|'2020-03-01 00:00:00'|'2001-09-09 01:46:40.5'";
const TIMES: &str = "'00:00:00'|'09:30:00'|'23:59:59.999999'|'10:00:00.5'";
const UUIDS: &str = "'90000000-0000-1000-8000-000000000001'|'10000000-0000-1000-8fff-00000000000a'|'a0000000-0000-1000-8000-000000000000'";

/// Each column's type in the indexed table, its type in the other, and its values.
fn columns(system: System, is_unicode: bool) -> Vec<(&'static str, &'static str, String)> {
    let and = |common: &str, more: &str| format!("{common}|{more}");
    let texts = if is_unicode { and(TEXTS, WIDE_TEXTS) } else { TEXTS.to_owned() };
    let same = |name, values: &str| (name, name, values.to_owned());
    match system {
        System::Postgres => vec![
            ("int", "smallint", INTEGERS.to_owned()),
            same("numeric(8,2)", DECIMALS),
            same("bigint", EXTREMES),
            ("numeric", "numeric(50,10)", and(DECIMALS, "12345678901234567890.123|0.1000")),
            same("float8", &and(FLOATS, "'NaN'|'Infinity'|'-Infinity'|'-0'")),
            same("real", &and(FLOATS, "'NaN'|'-0'")),
            ("text COLLATE \"en-x-icu\"", "varchar(9) COLLATE \"C\"", texts.clone()),
            ("text COLLATE \"C\"", "text", texts.clone()),
            ("text COLLATE loose", "citext", texts.clone()),
            ("citext", "text COLLATE loose", texts.clone()),
            ("char(6)", "char(9)", texts),
            same("date", &and(DATES, "'0044-03-15 BC'")),
            same("timestamp", &and(TIMESTAMPS, "'infinity'|'-infinity'")),
            same("timestamptz", &and(TIMESTAMPS, "'infinity'|'2020-03-01 01:00+03'")),
            same("time", TIMES),
            same("bytea", "''|'a'|'a '|'A'|'\\x00'|'\\xff00'|'\\x5c'"),
            same("bool", "true|false"),
            same("size", "'small'|'large'|'OAK'"),
            same("uuid", UUIDS),
            same("jsonb", "'1'|'1.0'|'{\"a\": 1}'"),
        ],
        System::MySql => vec![
            ("int", "tinyint", INTEGERS.to_owned()),
            same("decimal(8,2)", DECIMALS),
            same("bigint", EXTREMES),
            (
                "bigint unsigned",
                "int(5) unsigned zerofill",
                "0|1|7|4294967295|18446744073709551615".to_owned(),
            ),
            same("decimal(50,10)", &and(DECIMALS, "12345678901234567890.123")),
            ("double", "double(40,2)", FLOATS.to_owned()),
            same("float", FLOATS),
            ("varchar(9) COLLATE utf8mb4_general_ci", "varchar(9) COLLATE utf8mb4_bin", texts.clone()),
            ("varchar(9) COLLATE utf8mb4_unicode_ci", "text COLLATE utf8mb4_general_ci", texts.clone()),
            ("varchar(9) CHARSET latin1", "varchar(9) CHARSET utf16", texts.clone()),
            ("varchar(9) CHARSET utf8mb3", "varchar(9) CHARSET sjis", texts.clone()),
            same("char(6) COLLATE utf8mb4_bin", &texts),
            same("date", &and(DATES, "'0000-00-00'|'2020-02-00'|'2020-00-01'|'2020-02-31'|'0000-01-01'")),
            ("datetime(6)", "datetime", and(TIMESTAMPS, "'0000-00-00 00:00:00'|'2020-02-00 10:00:00'")),
            ("timestamp NULL", "timestamp(6) NULL", and(TIMESTAMPS, "'0000-00-00 00:00:00'")),
            ("time", "time(6)", and(TIMES, "'838:59:59'|'-01:00:00'")),
            ("varbinary(4)", "blob", "''|'a'|'a '|'A'|X'00'|X'6100'|X'ff00'|X'5c'".to_owned()),
            same("enum('small','large','OAK','10')", "'small'|'large'|'OAK'|'10'"),
            same("set('oak','elm')", "'oak'|'oak,elm'|''"),
            same("year", "1970|2069|0|2001"),
            same("bit(9)", "0|1|7|511"),
        ],
        System::Sqlite => vec![
            same("int", &and(INTEGERS, "''|2.0")),
            same("decimal(8,2)", &and(DECIMALS, "''")),
            same("bigint", EXTREMES),
            ("numeric", "decimal(30,10)", and(DECIMALS, "9007199254740993|1234567.891|''")),
            same("real", &and(FLOATS, "9e999|-9e999|-0.0|''|0.30000000000000004")),
            ("text COLLATE NOCASE", "text", texts.clone()),
            ("varchar(9)", "text COLLATE RTRIM", and(&texts, "'oak' || char(0) || 'x'|7")),
            ("", "string", and(TEXTS, "10|10.0|2.5|X'00ff'|'\\x00ff'")),
            same(
                "date",
                &and(DATES, "''|'2020-02-29T00:00:00'|1582934400|2458908.5|'2020-02-29 22:00-02:00'"),
            ),
            same(
                "datetime",
                &and(TIMESTAMPS, "''|'2020-02-29'|'2020-03-01T00:00Z'|1583020800|'2020-03-01 01:00+03:00'"),
            ),
            same("time", &and(TIMES, "'09:30'")),
            same("blob", "X''|X'61'|X'6100'|X'ff00'"),
            same("boolean", "0|1|'true'|'F'|''"),
        ],
    }
}

pub fn setup(system: System, is_unicode: bool, random: &mut StdRng) -> String {
    let columns = columns(system, is_unicode);
    let mut sql = match system {
        System::Postgres => "CREATE EXTENSION citext; CREATE TYPE size AS ENUM ('small', 'large', 'OAK');
            CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false);"
            .to_owned(),
        _ => String::new(),
    };
    for (table, rows) in [("indexed", 60), ("plain", 20)] {
        let declare = |(i, (first, second, _)): (usize, &(&str, &str, String))| {
            format!(", c{i} {}", if table == "indexed" { first } else { second })
        };
        let declared: String = columns.iter().enumerate().map(declare).collect();
        sql += &format!("CREATE TABLE {table} (id integer PRIMARY KEY{declared});");
        for id in 0..rows {
            sql += &format!("INSERT INTO {table} VALUES ({id}");
            for (_, _, values) in &columns {
                let values: Vec<String> =
                    values.replace("||", "\0").split('|').map(|v| v.replace('\0', "||")).collect();
                sql += ", ";
                sql += if random.random_ratio(1, 7) {
                    "NULL"
                } else {
                    &values[random.random_range(..values.len())]
                };
            }
            sql += ");";
        }
    }
    sql.extend((0..columns.len()).map(|i| format!("CREATE INDEX by_c{i} ON indexed (c{i});")));
    sql + "CREATE VIEW viewed AS SELECT * FROM indexed WHERE id < 15"
}
