//! The converter: all background work, as bounded steps of one loop with one throttle.
//!
//! It is the only code that changes or deletes a stripe. Every job adds files first, then swaps
//! records in one transaction, and leaves the old files to `garbage`. What is still to do is
//! worked out from the catalog, so a job may be cut off anywhere and started afresh.

mod batch;
mod board;
mod check;
mod compact;
mod context;
mod drain;
mod feed;
mod garbage;
mod gather;
mod layout;
mod lost;
mod mend;
mod orders;
mod outlook;
mod pace;
mod preview;
mod recast;
mod repair;
pub mod report;
mod retune;
mod rewrite;
mod schedule;
mod scrub;
mod service;
mod shrink;
mod slack;
mod status;
mod strays;
mod survey;
mod sweep;
#[cfg(test)]
mod tests;
mod treat;
mod triage;
mod verify;

use std::time::Duration;

pub use report::*;
pub use service::Service;

use crate::catalog::DbError;
use crate::store::StoreError;
use crate::volume::Error;

/// Work that is blocked is tried again after this long with nothing else to do.
const RETRY_PERIOD: Duration = Duration::from_secs(30);
pub const PAUSED: &str = "background work is paused; `recodefs resume` lets it go on";

/// Why a step ended early. It has lost nothing in any case.
#[derive(Debug)]
enum Halt {
    /// By a pause, an unmount or a change of nodes.
    Interrupted,
    /// What it planned with is no longer so.
    Stale,
    Failed(Error),
}

type Outcome<T> = Result<T, Halt>;

impl From<Error> for Halt {
    fn from(error: Error) -> Halt {
        Halt::Failed(error)
    }
}

impl From<DbError> for Halt {
    fn from(error: DbError) -> Halt {
        Halt::Failed(error.into())
    }
}

impl From<StoreError> for Halt {
    fn from(error: StoreError) -> Halt {
        Halt::Failed(error.into())
    }
}

/// The shape that all jobs share.
trait Task: Send {
    /// Makes it look again at work that it has given up on.
    fn rouse(&mut self);
    /// One bounded step. False if there is nothing that it can do.
    fn step(&mut self, cx: &mut context::Context) -> Outcome<bool>;
}
