//! Transaction blocks. Nothing is ever written, so what they commit or roll back is settings and cursors.

use pgwire::messages::response::TransactionStatus;

use super::backend::Backend;
use super::error::{
    ACTIVE_TRANSACTION, FAILED_TRANSACTION, LIMIT_EXCEEDED, NO_TRANSACTION, Result, UNKNOWN_SAVEPOINT, fail,
};
use super::parameters::Settings;

const MOST_SAVEPOINTS: usize = 1_000;
const WARNING: &str = "01000";

pub struct Transaction {
    /// The settings after a rollback.
    before: Settings,
    /// The settings after a commit, which lack those of `SET LOCAL`.
    lasting: Settings,
    savepoints: Vec<Savepoint>,
    pub has_failed: bool,
}

struct Savepoint {
    name: String,
    current: Settings,
    lasting: Settings,
}

impl Backend<'_> {
    pub fn transaction_status(&self) -> TransactionStatus {
        match &self.transaction {
            None => TransactionStatus::Idle,
            Some(transaction) if transaction.has_failed => TransactionStatus::Error,
            Some(_) => TransactionStatus::Transaction,
        }
    }

    pub fn check_not_failed(&self) -> Result<()> {
        if self.transaction_status() == TransactionStatus::Error {
            let message = "current transaction is aborted, commands ignored until end of transaction block";
            return fail(FAILED_TRANSACTION, message);
        }
        Ok(())
    }

    pub fn begin(&mut self) {
        if self.transaction.is_some() {
            return self.output.warning(ACTIVE_TRANSACTION, "there is already a transaction in progress");
        }
        let (before, lasting) = (self.settings.clone(), self.settings.clone());
        self.transaction = Some(Transaction { before, lasting, savepoints: Vec::new(), has_failed: false });
    }

    pub fn warn_of_isolation(&mut self, wants_snapshot: bool) {
        if wants_snapshot {
            self.output.warning(
                WARNING,
                "the isolation level stays read committed: each statement has its own snapshots",
            );
        }
    }

    /// Gives the command tag.
    pub fn end(&mut self, commits: bool) -> &'static str {
        let commits = commits && self.transaction_status() != TransactionStatus::Error;
        match self.transaction.take() {
            Some(transaction) => {
                self.settings = if commits { transaction.lasting } else { transaction.before }
            }
            None => self.output.warning(NO_TRANSACTION, "there is no transaction in progress"),
        }
        self.portals.retain(|_, portal| portal.is_held);
        if commits { "COMMIT" } else { "ROLLBACK" }
    }

    pub fn transaction_for(&mut self, command: &str) -> Result<&mut Transaction> {
        let outside = || fail(NO_TRANSACTION, format!("{command} can only be used in transaction blocks"));
        self.transaction.as_mut().map_or_else(outside, Ok)
    }

    pub fn add_savepoint(&mut self, name: &str) -> Result<()> {
        let current = self.settings.clone();
        let Transaction { savepoints, lasting, .. } = self.transaction_for("SAVEPOINT")?;
        if savepoints.len() == MOST_SAVEPOINTS {
            return fail(LIMIT_EXCEEDED, format!("a transaction has at most {MOST_SAVEPOINTS} savepoints"));
        }
        savepoints.push(Savepoint { name: name.to_owned(), current, lasting: lasting.clone() });
        Ok(())
    }

    pub fn release_savepoint(&mut self, name: &str) -> Result<()> {
        let transaction = self.transaction_for("RELEASE SAVEPOINT")?;
        transaction.savepoints.truncate(transaction.position_of(name)?);
        Ok(())
    }

    pub fn roll_back_to(&mut self, name: &str) -> Result<()> {
        let transaction = self.transaction_for("ROLLBACK TO SAVEPOINT")?;
        let position = transaction.position_of(name)?;
        transaction.savepoints.truncate(position + 1);
        transaction.has_failed = false;
        transaction.lasting = transaction.savepoints[position].lasting.clone();
        self.settings = transaction.savepoints[position].current.clone();
        Ok(())
    }

    pub async fn set(&mut self, name: &str, value: Option<&str>, is_local: bool) -> Result<()> {
        if is_local && self.transaction.is_none() {
            self.output.warning(NO_TRANSACTION, "SET LOCAL can only be used in transaction blocks");
            return Ok(());
        }
        if let Some(warning) = self.settings.set(name, value, &self.initial).await? {
            self.output.warning(WARNING, &warning);
        }
        if let Some(transaction) = self.transaction.as_mut().filter(|_| !is_local) {
            transaction.lasting.set(name, value, &self.initial).await?;
        }
        Ok(())
    }

    pub fn reset_all(&mut self) {
        self.settings = self.initial.clone();
        if let Some(transaction) = &mut self.transaction {
            transaction.lasting = self.initial.clone();
        }
    }
}

impl Transaction {
    fn position_of(&self, name: &str) -> Result<usize> {
        let position = self.savepoints.iter().rposition(|savepoint| savepoint.name == name);
        position.map_or_else(|| fail(UNKNOWN_SAVEPOINT, format!("savepoint \"{name}\" does not exist")), Ok)
    }
}
