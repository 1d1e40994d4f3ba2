//! A file that is replaced all at once, or a pipe or device that is written in place.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use super::staging::Staging;

const MOST_LINKS: usize = 40;
/// A source or the catalog starts with this.
const SQLITE_HEADER: &[u8; 16] = b"SQLite format 3\0";
/// The files beside a SQLite database that hold part of it.
const SQLITE_SUFFIXES: [&str; 3] = ["-wal", "-shm", "-journal"];
pub(crate) const DATABASE_REFUSAL: &str = "it belongs to a SQLite database, which results never replace";

/// Where results go, without the risk of a half-written file in place of a good one.
///
/// What is written goes to a new file in the same directory, which takes the place of the named one on
/// [`commit`](Self::commit). Dropping it instead leaves that one as it was. Symbolic links are followed, and
/// permissions are kept. A pipe, a device or `/dev/stdout` is written directly. A SQLite database is refused.
#[derive(Debug)]
pub struct OutputFile {
    file: File,
    staged: Option<(Staging, PathBuf)>,
}

impl OutputFile {
    /// Checks that `path` can be written, and starts its replacement. For a named pipe it waits for a reader.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        refuse_database(path)?;
        let Some(destination) = replaceable(path)? else {
            return Ok(Self { file: open_in_place(path)?, staged: None });
        };
        refuse_database(&destination)?;
        // Renaming would get around a file's being read-only.
        let existing = match OpenOptions::new().write(true).open(&destination) {
            Ok(file) => Some(file.metadata()?),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        let (file, staging) = Staging::beside(&destination)?;
        if let Some(existing) = existing {
            inherit_access(&file, &existing)?;
        }
        Ok(Self { file, staged: Some((staging, destination)) })
    }

    /// Whether what is written waits for [`commit`](Self::commit). For a pipe or a device it does not.
    pub fn is_staged(&self) -> bool {
        self.staged.is_some()
    }

    /// The file that is being written.
    pub fn as_file(&self) -> &File {
        &self.file
    }

    /// Brings what was written to the disk, and puts it in the place of the named file.
    pub fn commit(self) -> io::Result<()> {
        let Some((staging, destination)) = self.staged else { return Ok(()) };
        self.file.sync_all()?;
        // One may have been created there since.
        refuse_database(&destination)?;
        staging.publish(self.file, &destination)
    }
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// The regular file that `path` is or will be, past any symbolic links. `None` for a pipe or a device,
/// and for a name of an open descriptor, whose file someone else is holding.
fn replaceable(path: &Path) -> io::Result<Option<PathBuf>> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MOST_LINKS {
        let names_directory = path.to_string_lossy().ends_with(std::path::is_separator);
        if names_directory || path.starts_with("/dev/fd") || path.starts_with("/proc") {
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

fn open_in_place(path: &Path) -> io::Result<File> {
    // Opening these by name fails on a socket, and on a file would not share the shell's offset.
    #[cfg(unix)]
    {
        use std::os::fd::AsFd;
        match path.to_str() {
            Some("/dev/stdout" | "/dev/fd/1") => {
                return Ok(io::stdout().as_fd().try_clone_to_owned()?.into());
            }
            Some("/dev/stderr" | "/dev/fd/2") => {
                return Ok(io::stderr().as_fd().try_clone_to_owned()?.into());
            }
            _ => {}
        }
    }
    OpenOptions::new().append(true).open(path)
}

fn inherit_access(file: &File, existing: &Metadata) -> io::Result<()> {
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        // Only root can give a file away, and only a member can give it to a group.
        let _ = fchown(file, Some(existing.uid()), None);
        let _ = fchown(file, None, Some(existing.gid()));
    }
    file.set_permissions(existing.permissions())
}

/// The database whose log or journal has this name, or else the path itself.
pub(crate) fn database_behind(path: &Path) -> &Path {
    let database = |suffix: &&str| path.to_str()?.strip_suffix(*suffix).map(Path::new);
    SQLITE_SUFFIXES.iter().find_map(database).unwrap_or(path)
}

fn refuse_database(path: &Path) -> io::Result<()> {
    let is_database = |path: &Path| {
        let mut header = [0; SQLITE_HEADER.len()];
        // Opening a pipe would wait for its other end.
        path.is_file()
            && File::open(path).and_then(|mut file| file.read_exact(&mut header)).is_ok()
            && header == *SQLITE_HEADER
    };
    if is_database(database_behind(path)) || is_database(path) {
        return Err(io::Error::other(DATABASE_REFUSAL));
    }
    Ok(())
}
