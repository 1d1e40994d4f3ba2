//! Runs every script in tests/slt, or those whose name contains `$LADLE_SLT`.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::thread;

use crate::support::slt;

const AT_ONCE: usize = 4;

#[test]
fn slt_scripts_pass() {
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

    let queue = Mutex::new(scripts.iter());
    let work = || std::iter::from_fn(|| queue.lock().unwrap().next()).filter_map(|path| run(path)).collect();
    let failed: Vec<String> = thread::scope(|scope| {
        let workers = [(); AT_ONCE].map(|()| scope.spawn(work));
        workers.into_iter().flat_map(|worker| -> Vec<String> { worker.join().unwrap() }).collect()
    });
    assert!(failed.is_empty(), "failed scripts: {}", failed.join(", "));
}

/// Gives the script's name if it fails. Each has a runtime of its own: dropping a PostgreSQL database
/// blocks, and waits for every connection that is logging in, another script's too.
fn run(path: &Path) -> Option<String> {
    let script = || tokio::runtime::Runtime::new().unwrap().block_on(slt::run_file(path));
    let failures = std::panic::catch_unwind(script).unwrap_or_else(|_| vec!["it panicked".to_owned()]);
    let name = path.file_name().unwrap().to_string_lossy().into_owned();
    if failures.is_empty() {
        println!("{name}: ok");
        return None;
    }
    println!("{name}: FAILED\n{}\n", failures.join("\n\n"));
    Some(name)
}
