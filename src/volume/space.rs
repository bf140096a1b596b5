//! Admission: a change is accepted only if there is memory to hold it and room to commit it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::{Effect, Error, Flush, Result, Share, Volume};
use crate::catalog::DbError;
use crate::code::Scheme;
use crate::ids::Ino;
use crate::store::StoreError;

/// How long a write that finds no room waits for deleted data to be freed.
const MAX_RECLAIM_WAIT: Duration = Duration::from_secs(20);
const ROOM_POLL: Duration = Duration::from_millis(2);
/// What a buffered file's rows will add to the catalog, as a share of the buffers' memory.
const ROWS_PER_BUFFER_BYTES: u64 = 64;

#[derive(Default)]
pub(super) struct Pressure {
    /// Bytes that were admitted and are not in a buffer yet.
    promised_bytes: AtomicU64,
    /// Set by a write that waits for room, and cleared by the converter when it can free no more.
    wanted: AtomicBool,
    has_reclaimer: AtomicBool,
}

/// Room that is spoken for, for as long as this lives.
pub struct Promise<'a>(&'a AtomicU64, u64);

impl Drop for Promise<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, SeqCst);
    }
}

/// What `df` shows, in bytes of files at one scheme.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub inodes: u64,
}

impl Volume {
    /// At the scheme in force for `ino`.
    pub fn capacity(&self, ino: Ino) -> Result<Capacity> {
        let scheme = self.scheme_of(ino).or_else(|_| self.scheme_of(Ino::ROOT))?;
        self.pool.refresh_prompt();
        let writable_bytes = self.store.writable_bytes(scheme);
        Ok(Capacity {
            total_bytes: self.store.total_bytes(scheme).max(writable_bytes),
            free_bytes: writable_bytes.saturating_sub(self.buffered_bytes()),
            inodes: self.catalog.read().summary().inodes,
        })
    }

    /// Says whether a thread answers `wants_room`. If none does, no write waits for one.
    pub fn set_reclaiming(&self, is_reclaiming: bool) {
        self.pressure.has_reclaimer.store(is_reclaiming, SeqCst);
    }

    /// Whether a write is waiting for deleted data to be freed.
    pub fn wants_room(&self) -> bool {
        self.pressure.wanted.load(SeqCst)
    }

    /// Tells the waiting writes that no more room is coming.
    pub fn room_is_final(&self) {
        self.pressure.wanted.store(false, SeqCst);
    }

    /// Commits, and gives the converter time to free what has been deleted, until `fits`.
    fn make_room(&self, fits: impl Fn() -> bool) -> Result<bool> {
        // If others have filled the disks, what was accepted earlier needs room first.
        let is_flushed = match self.commit(Flush::All) {
            Err(error) if error.is_full() => false,
            other => other.map(|()| true)?,
        };
        self.pool.refresh();
        if is_flushed && fits() {
            return Ok(true);
        }
        self.reap_orphans();
        let began = Instant::now();
        self.pressure.wanted.store(true, SeqCst);
        while self.wants_room()
            && self.pressure.has_reclaimer.load(SeqCst)
            && began.elapsed() < MAX_RECLAIM_WAIT
            && !(is_flushed && fits())
        {
            std::thread::sleep(ROOM_POLL);
        }
        if !is_flushed {
            self.commit(Flush::All)?;
        }
        Ok(fits())
    }

    /// Lets a request that needs room wait for deleted data to be freed, as a write does. The
    /// caller's own check then says what is lacking.
    pub(super) fn await_room(&self, fits: impl Fn() -> bool) {
        if !fits() {
            let _ = self.make_room(fits);
        }
    }

    /// Speaks for `bytes` of a file's, and says whether they fit beside those spoken for earlier.
    /// Those count at the worst rate that a commit can turn out to need, so that a nearly full
    /// volume commits often and so stays exact.
    fn promise(&self, scheme: Scheme, bytes: u64) -> (Promise<'_>, bool) {
        let (promised, counted_bytes) = (&self.pressure.promised_bytes, bytes.min(u32::MAX.into()));
        let worst_rate = 1 + self.catalog.read().summary().highest_r() as u64;
        let others_bytes = promised.fetch_add(counted_bytes, SeqCst);
        let earlier_bytes = (others_bytes + self.buffered_bytes()).saturating_mul(worst_rate);
        let fits = earlier_bytes.saturating_add(bytes) <= self.store.writable_bytes(scheme);
        (Promise(promised, counted_bytes), fits)
    }

    /// Keeps new writes off the room that background work is about to take. If it is short, the
    /// writes that were accepted earlier get theirs first.
    pub fn reserve(&self, scheme: Scheme, bytes: u64) -> Result<Promise<'_>> {
        let (promise, fits) = self.promise(scheme, bytes);
        if !fits && self.buffered_bytes() > 0 {
            self.commit_most()?;
        }
        Ok(promise)
    }

    pub(super) fn admit_bytes(&self, scheme: Scheme, bytes: u64) -> Result<Promise<'_>> {
        let try_promise = || {
            let (promise, fits) = self.promise(scheme, bytes);
            fits.then_some(promise)
        };
        if let Some(promise) = try_promise() {
            return Ok(promise);
        }
        if self.pool.online().is_empty() {
            return Err(StoreError::TooFewNodes.into());
        }
        // Other writers may take the room that a commit finds, so this goes on while there is any.
        while self.make_room(|| bytes <= self.store.writable_bytes(scheme))? {
            if let Some(promise) = try_promise() {
                return Ok(promise);
            }
            // With one thread, whoever has spoken for the room is further up this stack.
            if !self.host().has_threads() {
                break;
            }
            std::thread::sleep(ROOM_POLL);
        }
        Err(StoreError::Full.into())
    }

    /// Commits first if the change would exceed the memory budget or the catalog's room.
    pub(super) fn admit_change(&self, effect: Effect) -> Result<()> {
        self.check_writable()?;
        let memory_bytes = self.files.memory_bytes.load(SeqCst);
        let (fresh_bytes, pending_bytes) = {
            let view = self.catalog.read();
            (view.fresh_bytes(), view.pending_bytes())
        };
        let changes_limit = self.options.share(Share::Changes);
        let buffers_limit = self.options.share(Share::Buffers) as u64;
        if effect == Effect::Frees {
            if fresh_bytes > changes_limit || !self.catalog_has_room(true) {
                // A deletion goes ahead regardless, unless commits have been failing for so long
                // that memory runs out.
                let committed = self.commit(Flush::Tolerant);
                committed
                    .or_else(|e| (pending_bytes < 4 * changes_limit).then_some(()).ok_or(e))?;
            }
            return Ok(());
        }
        if memory_bytes > buffers_limit {
            self.relieve_buffers(buffers_limit)?;
        } else if fresh_bytes > changes_limit || pending_bytes > 3 * changes_limit {
            self.commit(Flush::Tolerant)?;
        }
        if self.catalog_has_room(false) {
            return Ok(());
        }
        self.commit(Flush::Tolerant)?;
        let has_room = || {
            while let Ok(true) = self.catalog.db().maintain() {}
            self.catalog_has_room(false)
        };
        match has_room() || self.make_room(has_room)? {
            true => Ok(()),
            false if self.pool.online().is_empty() => Err(StoreError::TooFewNodes.into()),
            false => Err(Error::Catalog(DbError::Full)),
        }
    }

    /// Many writers find the buffers full at once, and one commit serves them all.
    fn relieve_buffers(&self, limit_bytes: u64) -> Result<()> {
        let is_over = || self.files.memory_bytes.load(SeqCst) > limit_bytes;
        drop(self.committing.lock());
        match is_over() {
            true => self.commit(Flush::Due),
            false => Ok(()),
        }
    }

    fn catalog_has_room(&self, may_use_reserve: bool) -> bool {
        let rows_bytes = self.files.memory_bytes.load(SeqCst) / ROWS_PER_BUFFER_BYTES;
        let pending_bytes = self.catalog.read().pending_bytes() as u64 + rows_bytes;
        self.catalog.db().has_room(pending_bytes, may_use_reserve)
    }
}
