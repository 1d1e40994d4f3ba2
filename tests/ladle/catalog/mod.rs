//! How names are resolved, what is cached, and what the catalog file keeps.

mod file;
mod names;
