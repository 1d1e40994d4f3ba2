//! Ladle's integration tests, in one binary so that the engine is linked once. See docs/testing.md.

mod scripts;
mod statistics;
mod support;
