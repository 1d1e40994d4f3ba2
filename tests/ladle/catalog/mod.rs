//! How names are resolved, what is cached, and what the catalog file keeps.

mod faults;
mod file;
mod names;
mod postgres;
mod sharing;
