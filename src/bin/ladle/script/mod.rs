//! Running the statements of a `-c`, a file or standard input, up to the first that fails.

mod decode;

use std::io::{self, Read};

use ladle::Position;

use crate::blocking;
use crate::commands::{is_complete, split};
use crate::failure::{Failure, Place, offset};
use crate::options::Input;
use crate::shell::Shell;
use decode::Decoder;

const CHUNK_BYTES: usize = 1 << 16;
const START: Position = Position { line: 1, column: 1 };

/// Gives the number of statements that it ran.
pub async fn run(shell: &mut Shell, input: &Input) -> Result<usize, Failure> {
    match input {
        Input::Command(sql, number) => {
            let mut script = Script::new(format!("<command {number}>"), split(sql).len() > 1);
            script.advance(shell, sql, true).await
        }
        Input::File(path) => {
            let mut script = Script::new(path.display().to_string(), true);
            let path = path.clone();
            let bytes = blocking(|| std::fs::read(path)).await?.map_err(|error| script.unreadable(error))?;
            let text = Decoder::default().decode(&bytes, true).map_err(|error| script.unreadable(error))?;
            script.advance(shell, &text, true).await
        }
        Input::Stdin => run_stdin(shell).await,
    }
}

/// Runs each statement as it arrives, so that another program can wait for one result before it sends more.
async fn run_stdin(shell: &mut Shell) -> Result<usize, Failure> {
    let mut script = Script::new("<stdin>".to_owned(), true);
    let (mut decoder, mut statements) = (Decoder::default(), 0);
    loop {
        let bytes = blocking(read_chunk).await?.map_err(|error| script.unreadable(error))?;
        let at_end = bytes.is_empty();
        let text = decoder.decode(&bytes, at_end).map_err(|error| script.unreadable(error))?;
        statements += script.advance(shell, &text, at_end).await?;
        if at_end {
            return Ok(statements);
        }
    }
}

fn read_chunk() -> io::Result<Vec<u8>> {
    let mut chunk = vec![0; CHUNK_BYTES];
    let length = loop {
        match io::stdin().read(&mut chunk) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => break outcome?,
        }
    };
    chunk.truncate(length);
    Ok(chunk)
}

struct Script {
    name: String,
    always_place_errors: bool,
    /// The text that has not run yet, and where it starts.
    pending: String,
    start: Position,
}

impl Script {
    fn new(name: String, always_place_errors: bool) -> Self {
        Self { name, always_place_errors, pending: String::new(), start: START }
    }

    fn unreadable(&self, reason: impl std::fmt::Display) -> Failure {
        Failure::io(format_args!("cannot read {}", self.name), reason)
    }

    /// Takes more whole lines, and runs the statements that are now complete.
    async fn advance(&mut self, shell: &mut Shell, lines: &str, at_end: bool) -> Result<usize, Failure> {
        self.pending.push_str(lines);
        if !at_end && !lines.contains([';', '\\']) {
            return Ok(0);
        }
        let mut statements = split(&self.pending);
        let unfinished = if at_end || is_complete(&self.pending) { None } else { statements.pop() };
        for statement in &statements {
            let start = offset(self.start, Position { line: statement.line, column: statement.column });
            let place = Place { script: Some(&self.name), start, always: self.always_place_errors };
            shell
                .run(statement.text)
                .await
                .map_err(|failure| failure.in_statement(statement.text, &place))?;
        }

        let count = statements.len();
        let (done, rest) = match unfinished {
            Some(next) => {
                let done = next.text.as_ptr().addr() - self.pending.as_ptr().addr();
                (done, Position { line: next.line, column: next.column })
            }
            None => (
                self.pending.len(),
                Position { line: self.pending.matches('\n').count() as u64 + 1, column: 1 },
            ),
        };
        self.pending.drain(..done);
        self.start = offset(self.start, rest);
        Ok(count)
    }
}
