//! Sources, their tables, views and statistics, and the file that keeps them.

mod source;

pub(crate) use source::Source;
