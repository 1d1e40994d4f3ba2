//! Batches on disk.
//!
//! A spill file has no name and only its owner can read it, so nothing is left of it however the process
//! ends. It is made when its first batch is written, and is gone with the last [`Piece`] in it.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::sync::{Arc, Mutex, PoisonError};

use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use arrow::record_batch::RecordBatch;
use futures::{StreamExt, stream};

use super::Batches;
use super::footprint::{value_bytes, without_unused_text};
use super::memory::Reservation;
use crate::error::{Error, ErrorKind, Result};

/// Many runs and partitions share one, so that a statement needs few descriptors.
#[derive(Default)]
pub(super) struct SpillFile(Option<Arc<Mutex<File>>>);

/// One batch in a file.
#[derive(Clone)]
pub(super) struct Piece {
    file: Arc<Mutex<File>>,
    offset: u64,
    length: u64,
    pub rows: usize,
    /// The size of its values.
    pub bytes: usize,
}

impl SpillFile {
    /// The bytes are counted as spilled by the operator that `memory` belongs to.
    pub fn write(&mut self, batch: &RecordBatch, memory: &Reservation) -> Result<Piece> {
        let bytes = value_bytes(batch);
        let mut writer = StreamWriter::try_new(Vec::with_capacity(bytes + bytes / 8), batch.schema_ref())?;
        writer.write(&without_unused_text(batch)?)?;
        let encoded = writer.into_inner()?;
        let (file, offset) = self.append(&encoded).map_err(disk_error)?;
        memory.count_spilled(encoded.len());
        Ok(Piece { file, offset, length: encoded.len() as u64, rows: batch.num_rows(), bytes })
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<(Arc<Mutex<File>>, u64)> {
        let shared = match &self.0 {
            Some(shared) => shared,
            None => self.0.insert(Arc::new(Mutex::new(private_file()?))),
        };
        let mut file = shared.lock().unwrap_or_else(PoisonError::into_inner);
        let offset = file.seek(SeekFrom::End(0))?;
        file.write_all(bytes)?;
        Ok((shared.clone(), offset))
    }
}

impl Piece {
    pub fn read(&self) -> Result<RecordBatch> {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        file.seek(SeekFrom::Start(self.offset)).map_err(disk_error)?;
        let bytes = BufReader::new((&*file).take(self.length));
        let batch = StreamReader::try_new(bytes, None).map_err(disk_error)?.next();
        batch.ok_or_else(|| disk_error("the file was cut short"))?.map_err(disk_error)
    }

    /// As [`read`](Self::read). Nothing here waits for a source, so this is where a cancellation gets its turn.
    pub async fn load(&self) -> Result<RecordBatch> {
        crate::exec::yielding::pause().await;
        self.read()
    }
}

/// Pieces that belong together, in order.
#[derive(Clone, Default)]
pub(super) struct Run {
    pub pieces: Vec<Piece>,
}

impl Run {
    pub fn rows(&self) -> usize {
        self.pieces.iter().map(|piece| piece.rows).sum()
    }

    pub fn bytes(&self) -> usize {
        self.pieces.iter().map(|piece| piece.bytes).sum()
    }

    pub fn into_stream(self) -> Batches {
        stream::iter(self.pieces).then(|piece| async move { piece.load().await }).boxed()
    }
}

fn private_file() -> io::Result<File> {
    let file = tempfile::tempfile()?;
    #[cfg(unix)]
    file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
    Ok(file)
}

fn disk_error(error: impl Display) -> Error {
    let message = format!(
        "cannot spill rows to {}: {error}; point TMPDIR at a directory with free space, or raise memory_limit",
        std::env::temp_dir().display()
    );
    Error::new(ErrorKind::ResourceLimit, message)
}
