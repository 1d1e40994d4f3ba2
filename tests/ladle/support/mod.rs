//! What the integration tests share: real databases, ways to query them, and altered adapters.

pub mod adapters;
pub mod bank;
pub mod direct;
mod fixture;
pub mod relay;
mod session;
pub mod slt;
pub mod zipf;

pub use fixture::{Fixture, SOURCES, fill};
pub use session::{SessionExt, steps};

/// Polls until `holds`, for long enough that a busy machine does not fail the test.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let started = std::time::Instant::now();
    while !holds().await {
        assert!(started.elapsed().as_secs() < 90, "it never happened that {what}");
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
}
