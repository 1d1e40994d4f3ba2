//! `\e`: editing text in the user's own editor.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use crate::blocking;
use crate::failure::Failure;
use crate::screen::shell_command;

/// The text of `file` once the editor has ended. Without a file it edits `text`, in one that only its
/// owner can read.
pub async fn edit(file: Option<PathBuf>, text: &str) -> Result<String, Failure> {
    let mut chosen =
        ["LADLE_EDITOR", "VISUAL", "EDITOR"].into_iter().filter_map(|name| std::env::var(name).ok());
    let editor = chosen.find(|command| !command.is_empty()).unwrap_or_else(|| "vi".to_owned());
    let text = if text.is_empty() { String::new() } else { format!("{text}\n") };
    blocking(move || {
        let edited = match file {
            Some(file) => run(&editor, &file),
            None => tempfile::Builder::new().prefix("ladle-").suffix(".sql").tempfile().and_then(|file| {
                fs::write(file.path(), text)?;
                run(&editor, file.path())
            }),
        };
        edited.map_err(|error| Failure::io(format_args!("cannot edit with {editor}"), error))
    })
    .await?
}

fn run(editor: &str, file: &Path) -> io::Result<String> {
    let mut command = match cfg!(windows) {
        true => shell_command(editor),
        false => shell_command(&format!("exec {editor} \"$0\"")),
    };
    let status = command.arg(file).status()?;
    if !status.success() {
        return Err(io::Error::other(format!("it ended with {status}")));
    }
    Ok(fs::read_to_string(file)?.trim_start_matches('\u{feff}').trim_end().replace("\r\n", "\n"))
}
