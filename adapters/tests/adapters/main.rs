//! The adapters against real PostgreSQL, MySQL/MariaDB and SQLite. `scripts/test` provides the servers.

mod awkward_text;
mod catalogs;
mod connections;
mod differential;
mod key_lists;
mod own_servers;
mod pushdown;
mod readers;
mod sampling;
mod statistics;
mod support;
mod types;
mod wire;
