//! Real answers, played back in pieces, cut short and mutated. `LADLE_FUZZ_CASES` asks for a longer run.

use std::alloc::{GlobalAlloc, Layout, System as SystemAllocator};
use std::cell::Cell;
use std::sync::Once;
use std::time::Duration;

use ladle_adapters::arrow::record_batch::RecordBatch;
use ladle_adapters::{CompareOp, SourceQuery, SourceResult, Value};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::tap::{Tap, redirected};
use super::{MYSQL_TABLE, limited, postgres_table, whole};
use crate::support::{Db, Derive, System};

/// AuthenticationOk and ReadyForQuery. A recorded SCRAM exchange would not pass a second time.
const POSTGRES_WELCOME: &[u8] = b"R\0\0\0\x08\0\0\0\0Z\0\0\0\x05I";
const LARGEST_ALLOCATION: usize = 4 << 20;

// A test's runtime has one thread, so these see the adapter's tasks and no other test's.
thread_local! {
    static LARGEST: Cell<usize> = const { Cell::new(0) };
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
}

struct Watched;

#[global_allocator]
static ALLOCATOR: Watched = Watched;

// SAFETY: all the work is the system allocator's, and the counters allocate nothing.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        unsafe { SystemAllocator.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { SystemAllocator.dealloc(pointer, layout) }
    }
}

/// A panic in a reader's task would otherwise pass for an error.
fn watch_panics() {
    static HOOKED: Once = Once::new();
    HOOKED.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            HAS_PANICKED.set(true);
            report(panic);
        }));
    });
}

/// Sends each answer but the first after a request, the last in pieces of up to `piece` bytes, and hangs up.
async fn play(
    mut client: TcpStream,
    answers: &[Vec<u8>],
    piece: usize,
    random: &mut StdRng,
) -> std::io::Result<()> {
    client.set_nodelay(true)?;
    let mut request = vec![0; 16 << 10];
    for (position, answer) in answers.iter().enumerate() {
        if position > 0 && client.read(&mut request).await? == 0 {
            return Ok(());
        }
        let mut rest = &answer[..];
        while !rest.is_empty() {
            let length =
                if position + 1 == answers.len() { random.random_range(1..=piece) } else { rest.len() };
            client.write_all(rest.split_off(..length.min(rest.len())).unwrap()).await?;
            tokio::task::yield_now().await;
        }
    }
    client.shutdown().await?;
    while client.read(&mut request).await? > 0 {}
    Ok(())
}

struct Player {
    listener: TcpListener,
    url: String,
    query: SourceQuery,
}

impl Player {
    async fn read(&self, answers: &[Vec<u8>], piece: usize, seed: u64) -> SourceResult<RecordBatch> {
        let serve = async {
            let mut random = StdRng::seed_from_u64(seed);
            let first = self.listener.accept().await.unwrap().0;
            // A retry or a cancel finds nobody there.
            let refuse_others = async { while self.listener.accept().await.is_ok() {} };
            let _ = tokio::join!(play(first, answers, piece, &mut random), refuse_others);
        };
        let adapter = ladle_adapters::open(&self.url).unwrap();
        let read = async { whole(&mut adapter.reader(Default::default()).await?, &self.query).await };
        LARGEST.set(0);
        let result = tokio::select! {
            result = tokio::time::timeout(Duration::from_secs(60), read) => result,
            () = serve => panic!("the listener failed"),
        };
        assert!(
            !HAS_PANICKED.get() && LARGEST.get() < LARGEST_ALLOCATION,
            "seed {seed}: {} bytes",
            LARGEST.get()
        );
        result.unwrap_or_else(|_| panic!("seed {seed} hangs"))
    }
}

fn mutate(bytes: &mut Vec<u8>, random: &mut StdRng) {
    let start = random.random_range(0..bytes.len());
    let span = start..bytes.len().min(start + random.random_range(1..=8));
    match random.random_range(0..8) {
        0 | 1 => bytes[start] ^= 1 << random.random_range(0..8),
        2 | 3 => bytes[start] = random.random(),
        4 => bytes[span].fill([0, 0x3f, 0x7f, 0x80, 0xfb, 0xfc, 0xfd, 0xfe, 0xff][random.random_range(0..9)]),
        5 => random.fill(&mut bytes[span]),
        6 => drop(bytes.splice(span, [random.random()])),
        _ => random.fill(&mut bytes[start..]),
    }
}

/// `answers` end with the one to the query. Those from `first_mutated` on are mutated.
async fn fuzz(
    db: &Db,
    query: SourceQuery,
    expected: &RecordBatch,
    answers: Vec<Vec<u8>>,
    first_mutated: usize,
) {
    watch_panics();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let player = Player { url: redirected(db, &listener).0, listener, query };
    for piece in [1, 7, 100_000] {
        assert_eq!(&player.read(&answers, piece, 0).await.unwrap(), expected, "in pieces of {piece}");
    }
    let cases = std::env::var("LADLE_FUZZ_CASES").map_or(400, |cases| cases.parse().unwrap());
    let (last, mut errors) = (answers.len() - 1, 0);
    for seed in 0..cases {
        let mut random = StdRng::seed_from_u64(seed);
        let struck = if seed % 4 == 1 { random.random_range(first_mutated..=last) } else { last };
        let mut answers = answers[..=struck].to_vec();
        let (answer, is_cut) = (&mut answers[struck], seed % 8 == 0);
        if is_cut {
            answer.truncate(random.random_range(0..answer.len()));
        } else {
            (0..random.random_range(1..=3)).for_each(|_| mutate(answer, &mut random));
        }
        let result = player.read(&answers, 2000, seed).await;
        assert!(result.is_err() || !is_cut, "seed {seed}: part of an answer passed for all of it");
        errors += u64::from(result.is_err());
    }
    assert!(errors > cases / 4 && errors < cases, "{errors} of {cases} failed");
}

#[tokio::test]
async fn postgres_rows_and_copy_data() {
    let mut db = Db::new(System::Postgres, &postgres_table(2100)).await;
    let tap = Tap::before(&mut db).await;
    let scan = db.scan("t").await.filter(0, CompareOp::Gt, Value::Int(2088)).filter(
        0,
        CompareOp::Lt,
        Value::Int(2092),
    );
    // Without the filler, mutations strike the other values.
    let scan = scan.select((0..scan.outputs.len() - 1).map(crate::support::column));
    for (query, copies) in [(limited(&scan, 10), 0), (scan, 1)] {
        db.adapter = ladle_adapters::open(&tap.url).unwrap();
        db.table("t").await;
        let mut reader = db.reader().await;
        let expected = whole(&mut reader, &query).await.unwrap();
        assert_eq!((expected.num_rows(), tap.senders_of(b"COPY (")), (3, copies));
        let answer = tap.turns().pop().unwrap().pop().unwrap().answer;
        fuzz(&db, query, &expected, vec![Vec::new(), POSTGRES_WELCOME.to_vec(), answer], 2).await;
    }
}

#[tokio::test]
async fn mysql_login_text_and_binary_rows() {
    let mut db = Db::new(System::MySql, MYSQL_TABLE).await;
    let (scan, tap) = (db.scan("t").await, Tap::before(&mut db).await);
    for query in [limited(&scan, 10), scan] {
        db.adapter = ladle_adapters::open(&tap.url).unwrap();
        let mut reader = db.reader().await;
        let expected = whole(&mut reader, &query).await.unwrap();
        let answers = tap.turns().pop().unwrap().into_iter().map(|turn| turn.answer).collect();
        fuzz(&db, query, &expected, answers, 0).await;
    }
}

#[tokio::test]
async fn rows_are_decoded_without_allocating() {
    for system in crate::support::SERVERS {
        let setup = "CREATE TABLE t (n int, s varchar(20), d decimal(12,2), f float8, day date);
                     INSERT INTO t SELECT n, concat('né', n), n * 0.25, n, DATE '2020-01-01' FROM numbers";
        let db = Db::with_numbers(system, 40_000, setup).await;
        let (scan, before) = (db.scan("t").await, ALLOCATIONS.get());
        let rows: usize = db.try_batches(&scan).await.unwrap().iter().map(RecordBatch::num_rows).sum();
        let allocations = ALLOCATIONS.get() - before;
        assert!(rows == 40_000 && allocations < 2000, "{system:?}: {allocations} allocations");
    }
}
