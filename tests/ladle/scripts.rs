//! Runs every script in tests/slt, or those whose name contains `$LADLE_SLT`.

use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};

use futures::{FutureExt, StreamExt, stream};

use crate::support::slt;

const AT_ONCE: usize = 4;

#[tokio::test(flavor = "multi_thread")]
async fn slt_scripts_pass() {
    let wanted = std::env::var("LADLE_SLT").unwrap_or_default();
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/slt");
    let mut scripts: Vec<PathBuf> =
        directory.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    scripts.retain(|path| {
        let name = path.file_name().unwrap().to_string_lossy();
        name.ends_with(".slt") && name.contains(&wanted)
    });
    scripts.sort();
    assert!(!scripts.is_empty(), "no script in {} matches {wanted:?}", directory.display());

    let run = async |path: &PathBuf| {
        let outcome = AssertUnwindSafe(slt::run_file(path)).catch_unwind().await;
        let failures = outcome.unwrap_or_else(|_| vec!["it panicked".to_owned()]);
        let name = path.file_name().unwrap().to_string_lossy().into_owned();
        println!("{name}: {}", if failures.is_empty() { "ok" } else { "FAILED" });
        failures.iter().for_each(|failure| println!("{failure}\n"));
        (!failures.is_empty()).then_some(name)
    };
    let outcomes: Vec<_> = stream::iter(&scripts).map(run).buffer_unordered(AT_ONCE).collect().await;
    let failed: Vec<_> = outcomes.into_iter().flatten().collect();
    assert!(failed.is_empty(), "failed scripts: {}", failed.join(", "));
}
