//! What the integration tests share: real databases, ways to query them, and altered adapters.

pub mod adapters;
pub mod bank;
pub mod direct;
mod fixture;
mod session;
pub mod slt;

pub use fixture::{Fixture, SOURCES, fill};
pub use session::SessionExt;
