//! The file that holds a result until it is whole.

use std::fs::{File, OpenOptions};
use std::io;
use std::path::Path;

use tempfile::{NamedTempFile, TempPath};

#[derive(Debug)]
pub enum Staging {
    /// It has no name yet, so even a killed process leaves nothing behind.
    #[cfg(target_os = "linux")]
    Unnamed,
    /// It is removed on drop.
    Named(TempPath),
}

impl Staging {
    /// A new file in the directory of `destination`, with the permissions of any new file.
    pub fn beside(destination: &Path) -> io::Result<(File, Self)> {
        #[cfg(target_os = "linux")]
        if let Some(file) = unnamed::create(&destination.with_file_name("")) {
            return Ok((file, Self::Unnamed));
        }
        let create = |path: &Path| OpenOptions::new().write(true).create_new(true).open(path);
        let (file, path) = with_new_name(destination, create)?.into_parts();
        Ok((file, Self::Named(path)))
    }

    pub fn publish(self, file: File, destination: &Path) -> io::Result<()> {
        let path = match self {
            // A link cannot replace a file, but a rename can.
            #[cfg(target_os = "linux")]
            Self::Unnamed => with_new_name(destination, |path| unnamed::link(&file, path))?.into_temp_path(),
            Self::Named(path) => path,
        };
        drop(file);
        path.persist(destination).map_err(|failed| failed.error)
    }
}

fn with_new_name<T>(
    beside: &Path,
    create: impl FnMut(&Path) -> io::Result<T>,
) -> io::Result<NamedTempFile<T>> {
    tempfile::Builder::new().prefix(".ladle-").make_in(beside.with_file_name(""), create)
}

#[cfg(target_os = "linux")]
mod unnamed {
    use std::fs::File;
    use std::io;
    use std::os::fd::AsRawFd;
    use std::path::{Path, PathBuf};

    use rustix::fs::{AtFlags, CWD, Mode, OFlags};

    /// `None` if the file system has no such files, or there is no /proc through which to name one.
    pub fn create(directory: &Path) -> Option<File> {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::open(directory, flags, Mode::from_raw_mode(0o666)).ok()?);
        in_proc(&file).exists().then_some(file)
    }

    pub fn link(file: &File, path: &Path) -> io::Result<()> {
        Ok(rustix::fs::linkat(CWD, in_proc(file), CWD, path, AtFlags::SYMLINK_FOLLOW)?)
    }

    fn in_proc(file: &File) -> PathBuf {
        format!("/proc/self/fd/{}", file.as_raw_fd()).into()
    }
}
