//! Where a catalog is kept between runs: in a file, or in PostgreSQL.

use std::path::Path;
use std::sync::Arc;

use ladle_adapters::{TableName, is_not_a_path};

use super::backlog::FactChange;
use super::blocking;
use super::file::CatalogFile;
use super::postgres::CatalogDatabase;
use super::saved::{Definitions, Edit, SourceId};
use crate::error::{Error, Result};

#[derive(Clone)]
pub(super) enum Store {
    File(Arc<CatalogFile>),
    Postgres(Arc<CatalogDatabase>),
}

impl Store {
    pub async fn open(place: &Path) -> Result<(Self, Definitions)> {
        let text = place.to_string_lossy();
        if ["postgres://", "postgresql://"].iter().any(|scheme| text.to_lowercase().starts_with(scheme)) {
            let (database, definitions) = CatalogDatabase::open(&text).await?;
            return Ok((Self::Postgres(Arc::new(database)), definitions));
        }
        // Taken for a path, it would show its password in an error, or in the name of a new file.
        if is_not_a_path(&text) {
            return Err(Error::invalid("a catalog is a file's path, or a URL that starts with postgres://"));
        }
        let path = place.to_owned();
        let (file, definitions) = blocking(move || CatalogFile::open(&path)).await?;
        Ok((Self::File(Arc::new(file)), definitions))
    }

    /// Whether the edit took effect, and the definitions after it.
    pub async fn edit(&self, edit: Edit) -> Result<(bool, Definitions)> {
        match self.clone() {
            Self::File(file) => blocking(move || file.edit(&edit)).await,
            Self::Postgres(database) => database.edit(&edit).await,
        }
    }

    pub fn queue(&self, source: SourceId, table: &TableName, change: FactChange) {
        match self {
            Self::File(file) => file.queue(source, table, change),
            Self::Postgres(database) => database.queue(source, table, change),
        }
    }

    /// Waits until all that was queued is written.
    pub async fn flush(&self) -> Result<()> {
        match self.clone() {
            Self::File(file) => blocking(move || file.flush()).await,
            Self::Postgres(database) => database.flush().await,
        }
    }
}
