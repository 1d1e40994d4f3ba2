//! Where results go: standard output, a pipe or device, or a file that is replaced all at once.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::blocking;
use crate::failure::Failure;

const MOST_LINKS: usize = 40;
/// A source or the catalog starts with this.
const SQLITE_HEADER: &[u8; 16] = b"SQLite format 3\0";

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
    file: NamedTempFile,
    destination: PathBuf,
}

pub async fn open(path: Option<&Path>) -> Result<(Output, Option<StagedFile>), Failure> {
    let output = |name, target| Output { name, target, reader_left: false };
    let Some(path) = path.filter(|path| path.as_os_str() != "-") else {
        return Ok((output("standard output".to_owned(), Target::Stdout(io::stdout())), None));
    };
    let name = path.display().to_string();
    let unwritable = |error| Failure::io(format_args!("cannot write {}", path.display()), error);
    match replaceable(path).map_err(unwritable)? {
        Some(destination) => {
            let staged = StagedFile::beside(destination).map_err(unwritable)?;
            let file = staged.file.as_file().try_clone().map_err(unwritable)?;
            Ok((output(name, Target::Staged(file, 0)), Some(staged)))
        }
        // Opening these by name fails on a socket, and on a file would not share the shell's offset.
        None if ["/dev/stdout", "/dev/fd/1"].contains(&&*name) => {
            Ok((output(name, Target::Stdout(io::stdout())), None))
        }
        None => {
            let path = path.to_owned();
            let file = blocking(|| OpenOptions::new().append(true).open(path)).await?.map_err(unwritable)?;
            Ok((output(name, Target::Direct(file)), None))
        }
    }
}

/// The regular file that `path` is or will be, past any symbolic links. `None` for a pipe or a device,
/// and for a name of an open descriptor, whose file someone else is holding.
fn replaceable(path: &Path) -> io::Result<Option<PathBuf>> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MOST_LINKS {
        if path.starts_with("/dev/fd") || path.starts_with("/proc") {
            return Ok(None);
        }
        match path.symlink_metadata() {
            Ok(metadata) if metadata.is_symlink() => {
                path = path.with_file_name("").join(fs::read_link(&path)?)
            }
            Ok(metadata) => return Ok(metadata.is_file().then_some(path)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Some(path)),
            Err(error) => return Err(error),
        }
    }
    Ok(None)
}

impl StagedFile {
    fn beside(destination: PathBuf) -> io::Result<Self> {
        // Renaming would get around a file's being read-only.
        let existing = match OpenOptions::new().write(true).open(&destination) {
            Ok(file) => Some(file.metadata()?.permissions()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        let mut header = [0; SQLITE_HEADER.len()];
        if File::open(&destination).and_then(|mut file| file.read_exact(&mut header)).is_ok()
            && header == *SQLITE_HEADER
        {
            return Err(io::Error::other("it is a SQLite database, which results never replace"));
        }
        let create = |path: &Path| OpenOptions::new().write(true).create_new(true).open(path);
        let file =
            tempfile::Builder::new().prefix(".ladle-").make_in(destination.with_file_name(""), create)?;
        if let Some(permissions) = existing {
            file.as_file().set_permissions(permissions)?;
        }
        Ok(Self { file, destination })
    }

    pub fn commit(self) -> Result<(), Failure> {
        let Self { file, destination } = self;
        let synced = file.as_file().sync_all();
        synced
            .and_then(|()| file.persist(&destination).map(drop).map_err(|failed| failed.error))
            .map_err(|error| Failure::io(format_args!("cannot write {}", destination.display()), error))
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
