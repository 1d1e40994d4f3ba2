//! Ladle's integration tests, in one binary so that the engine is linked once. See docs/testing.md.

mod awkward_text;
mod bank;
mod catalog;
mod cli;
mod description;
mod differential;
mod docs;
mod embedding;
mod estimation;
mod formats;
mod functions;
mod join_order;
mod library;
mod maximums;
mod memory;
mod overlap;
mod ramj;
mod restarts;
mod restricted;
mod safety;
mod sampling;
mod scripts;
#[cfg(feature = "server")]
mod serve;
mod shards;
mod sql;
mod statistics;
mod support;
mod top_k;
mod tpch;
mod uniformity;
mod views;
