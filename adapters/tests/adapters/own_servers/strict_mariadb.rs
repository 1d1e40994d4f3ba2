//! A MariaDB with small packets, and with defaults that change what quotes and backslashes mean.

use ladle_adapters::{Adapter, Expr, Slots, Support, Value};

use super::scan_of;
use super::servers::{Site, free_port};
use crate::awkward_text::check_awkward_text;
use crate::support::{Derive, Rows, System, Writer, column, ints, read, sorted};

#[tokio::test]
async fn text_stays_text_and_lists_fit_the_packets() {
    let (mut site, port) = (Site::new(), free_port());
    let dir = site.path().to_owned();
    let files = format!("--no-defaults --datadir={dir}/data --tmpdir={dir} --innodb-log-file-size=8M");
    site.run(&format!("mariadb-install-db {files} --auth-root-authentication-method=normal --skip-test-db"));
    let options =
        "--sql-mode=NO_BACKSLASH_ESCAPES,ANSI_QUOTES --max-allowed-packet=32K --character-set-server=gbk";
    let admin = format!("mysql://root@localhost/?socket={dir}/socket");
    site.serve(
        &format!("mariadbd {files} --bind-address=127.0.0.1 --port={port} --socket={dir}/socket {options}"),
        &admin,
    )
    .await;
    let mut writer = Writer::open(&admin).await;
    writer.run("CREATE DATABASE own CHARACTER SET utf8mb4; USE own").await;
    let adapter = ladle_adapters::open(&admin.replace("/?", "/own?")).unwrap();
    check_awkward_text(System::MySql, &*adapter, &mut writer).await;

    writer
        .run(
            "CREATE TABLE t (id int PRIMARY KEY, name varchar(300) CHARACTER SET latin1, essay text, KEY (name));
             INSERT INTO t SELECT seq, concat(repeat('é', 200), seq), concat(repeat('\\', 20000 * (seq < 4)), seq)
             FROM seq_1_to_600",
        )
        .await;
    check_lists(&*adapter).await;
}

async fn check_lists(adapter: &dyn Adapter) {
    let ids = scan_of(adapter, "t").await.select([column(0)]);
    let mut reader = adapter.reader(Default::default()).await.unwrap();
    let part = |position: usize, n: i128| match position {
        0 => Value::Int(n),
        1 => Value::Text(format!("{}{n}", "é".repeat(200))),
        // The first three are each too long for a packet, once in hexadecimal.
        _ => Value::Text(format!("{}{n}", "\\".repeat(if n < 4 { 20_000 } else { 0 }))),
    };
    let among = |count: i128| Expr::InList {
        operand: Box::new(column(0)),
        values: (2..count).map(Value::Int).collect(),
    };
    assert_eq!(adapter.condition_support(&ids, &among(10_000)), Support::Local);
    assert_eq!(adapter.condition_support(&ids, &among(2500)), Support::Exact);
    let mut filtered = ids.clone();
    filtered.filters.push(among(2500));
    assert_eq!(adapter.condition_support(&filtered, &among(2499)), Support::Local, "lists add up");

    for positions in [&[0][..], &[1], &[2], &[0, 1], &[1, 2]] {
        let keys: Rows =
            (1..=300).map(|n| positions.iter().map(|position| part(*position, n)).collect()).collect();
        let mut query = filtered.keys(positions.iter().copied().map(column).collect(), keys);
        assert!(adapter.accepts(&query));
        assert_eq!(
            sorted(read(&mut reader, &query).await.unwrap()),
            ints((2..=300).map(|n| [n])),
            "{positions:?}"
        );
        query.slots = Some(Slots::new(vec![column(0)], (0..300).map(|key| (key, 0)).collect()));
        assert_eq!(
            sorted(read(&mut reader, &query).await.unwrap()),
            ints((2..=300).map(|n| [n, n - 1])),
            "{positions:?}"
        );
    }
}
