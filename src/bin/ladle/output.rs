//! Where results go: standard output, a pipe or device, or a file that is replaced all at once.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;

use ladle::format::OutputFile;

use crate::blocking;
use crate::failure::{Failure, note};

/// Unbuffered, since formats write a batch at a time.
pub struct Output {
    name: String,
    target: Target,
    /// Arrow and Parquet wrap the error, so its kind is noted here.
    reader_left: bool,
}

enum Target {
    Stdout(io::Stdout),
    Direct(File),
    /// With the length of its whole results.
    Staged(File, u64),
}

/// A file beside the one asked for. It takes that one's place on commit, and is removed otherwise.
pub struct StagedFile {
    file: OutputFile,
    name: String,
}

pub async fn open(path: Option<&Path>) -> Result<(Output, Option<StagedFile>), Failure> {
    let output = |name, target| Output { name, target, reader_left: false };
    let Some(path) = path.filter(|path| path.as_os_str() != "-") else {
        return Ok((output("standard output".to_owned(), Target::Stdout(io::stdout())), None));
    };
    let (name, path) = (path.display().to_string(), path.to_owned());
    let file = blocking(|| OutputFile::create(path)).await?.map_err(|error| unwritable(&name, error))?;
    let handle = file.as_file().try_clone().map_err(|error| unwritable(&name, error))?;
    Ok(if file.is_staged() {
        (output(name.clone(), Target::Staged(handle, 0)), Some(StagedFile { file, name }))
    } else {
        (output(name, Target::Direct(handle)), None)
    })
}

fn unwritable(name: &str, error: io::Error) -> Failure {
    Failure::io(format_args!("cannot write {name}"), error)
}

impl StagedFile {
    pub fn commit(self) -> Result<(), Failure> {
        self.file.commit().map_err(|error| unwritable(&self.name, error))
    }

    /// For a run that gave no result, which is no reason to empty the file.
    pub fn abandon(self) {
        note(format_args!("notice: no statement returned rows, so {} was not written", self.name));
    }
}

impl Output {
    /// Keeps what was written since the last call, or takes it back where that can be done.
    pub fn end_result(&mut self, whole: bool) -> io::Result<()> {
        match &mut self.target {
            Target::Staged(file, kept) if whole => *kept = file.stream_position()?,
            Target::Staged(file, kept) => {
                file.set_len(*kept)?;
                file.seek(SeekFrom::Start(*kept))?;
            }
            Target::Stdout(_) | Target::Direct(_) => {}
        }
        Ok(())
    }

    pub fn failure(&self, error: io::Error) -> Failure {
        if self.reader_left {
            return Failure::OutputClosed;
        }
        Failure::io(format_args!("cannot write to {}", self.name), error)
    }

    fn attempt<T>(&mut self, action: impl FnOnce(&mut dyn Write) -> io::Result<T>) -> io::Result<T> {
        let outcome = match &mut self.target {
            Target::Stdout(stdout) => action(stdout),
            Target::Direct(file) | Target::Staged(file, _) => action(file),
        };
        outcome.inspect_err(|error| self.reader_left |= error.kind() == io::ErrorKind::BrokenPipe)
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.attempt(|target| target.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.attempt(|target| target.flush())
    }
}
