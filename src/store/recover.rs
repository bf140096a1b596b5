//! Chunks that their nodes do not deliver, decoded from verified bytes of the rest of their stripes.

use std::ops::Range;

use super::{Bytes, Fetch, Result, Store, StoreError, Strays};
use crate::catalog::{Placed, Stripe};
use crate::code::{self, Column, Slot};
use crate::ids::ChunkId;
use crate::node::NodeState;
use crate::node::chunk::BLOCK_BYTES;

/// How much of each source is in memory at once while decoding, over all sources.
const DECODE_BYTES: usize = 16 << 20;

impl Store {
    /// A range of a chunk that `fetch_soon` did not deliver: decoded from prompt nodes if they
    /// suffice, else from whatever can be had at all.
    pub fn recover_soon(
        &self,
        stripe: &Stripe,
        slot: Slot,
        range: Range<usize>,
    ) -> Result<Vec<u8>> {
        let is_prompt = |&slot: &Slot| self.is_prompt(stripe.chunk(slot));
        let prompt = stripe.slots().filter(is_prompt).collect();
        let fetch = |chunk, range| self.fetch_soon(chunk, range);
        let none = Strays::default();
        self.decode(stripe, prompt, slot, range.clone(), &fetch, &none)
            .or_else(|_| self.salvage(stripe, slot, range))
    }

    /// A whole chunk that cannot be read as it is.
    pub fn rebuild(&self, stripe: &Stripe, slot: Slot) -> Result<Vec<u8>> {
        self.salvage(stripe, slot, 0..stripe.chunk(slot).len as usize)
    }

    /// Gets a range by any means, the last of which is strays.
    pub fn salvage(&self, stripe: &Stripe, slot: Slot, range: Range<usize>) -> Result<Vec<u8>> {
        let as_named = self.piece_together(stripe, slot, range.clone(), &Strays::default());
        as_named.or_else(|error| match self.strays(stripe) {
            strays if strays.is_empty() => Err(error),
            strays => self.piece_together(stripe, slot, range, &strays),
        })
    }

    /// Where too many chunks have bad blocks to decode a range in one go, each half may still be
    /// readable or decodable by itself.
    fn piece_together(
        &self,
        stripe: &Stripe,
        slot: Slot,
        range: Range<usize>,
        strays: &Strays,
    ) -> Result<Vec<u8>> {
        let fetch = |chunk, range| Some(self.fetch(chunk, range));
        let (all, chunk) = (stripe.slots().collect(), stripe.chunk(slot));
        let error = match self.decode(stripe, all, slot, range.clone(), &fetch, strays) {
            Ok(bytes) => return Ok(bytes),
            Err(error) => error,
        };
        let named = self.fetch(chunk, range.clone()).wait(self);
        if let Some(bytes) = named.or_else(|| strays.read(self, chunk.id, &range)) {
            return Ok(bytes.to_vec());
        }
        let blocks = range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES);
        if blocks.len() <= 1 {
            return Err(error);
        }
        let middle = (blocks.start + blocks.len() / 2) * BLOCK_BYTES;
        let mut bytes = self.piece_together(stripe, slot, range.start..middle, strays)?;
        bytes.extend(self.piece_together(stripe, slot, middle..range.end, strays)?);
        Ok(bytes)
    }

    fn decode(
        &self,
        stripe: &Stripe,
        mut slots: Vec<Slot>,
        wanted: Slot,
        range: Range<usize>,
        fetch: &dyn Fn(Placed, Range<usize>) -> Option<Fetch>,
        strays: &Strays,
    ) -> Result<Vec<u8>> {
        // A chunk that ends before the range is zeros there, wherever its node is.
        let first_byte = range.start - range.start % code::BLOCK_BYTES;
        slots.retain(|&slot| {
            let chunk = stripe.chunk(slot);
            chunk.len as usize <= first_byte
                || self.pool.state(chunk.node) != NodeState::Missing
                || strays.has(chunk.id)
        });
        let source = |slots: &[Slot], range: Range<usize>| {
            let start = |&slot: &Slot| fetch(stripe.chunk(slot), range.clone());
            let fetches: Vec<Option<Fetch>> = slots.iter().map(start).collect();
            let finish = |(fetch, &slot): (Option<Fetch>, &Slot)| {
                let named = fetch.and_then(|fetch| fetch.wait(self));
                named.or_else(|| strays.read(self, stripe.chunk(slot).id, &range))
            };
            fetches.into_iter().zip(slots).map(finish).collect()
        };
        let wanted = (stripe.chunk(wanted).id, wanted);
        solve(&stripe.columns, slots, wanted, range, source)
    }
}

/// Computes a range of one chunk from the others in `slots`, going around those that `source`
/// cannot deliver.
pub(super) fn solve(
    columns: &[Column],
    mut slots: Vec<Slot>,
    (chunk, wanted): (ChunkId, Slot),
    range: Range<usize>,
    source: impl Fn(&[Slot], Range<usize>) -> Vec<Option<Bytes>>,
) -> Result<Vec<u8>> {
    slots.retain(|&slot| slot != wanted);
    let start = range.start - range.start % code::BLOCK_BYTES;
    let mut out = vec![0; range.end.next_multiple_of(code::BLOCK_BYTES) - start];
    let step_bytes = (DECODE_BYTES / columns.len().max(1)).next_multiple_of(BLOCK_BYTES);
    for (part, at) in out
        .chunks_mut(step_bytes)
        .zip((start..).step_by(step_bytes))
    {
        loop {
            let recipe = code::recipe(columns, &slots, wanted).ok_or(StoreError::TooFewChunks {
                chunk,
                have: slots.len(),
                need: columns.len(),
            })?;
            let needed: Vec<Slot> = recipe.iter().map(|term| term.0).collect();
            let sources = source(&needed, at..at + part.len());
            let mut terms = Vec::with_capacity(recipe.len());
            for (&(slot, factor), bytes) in recipe.iter().zip(&sources) {
                match bytes {
                    Some(bytes) => terms.push((factor, &bytes[..])),
                    None => slots.retain(|&other| other != slot),
                }
            }
            if terms.len() == recipe.len() {
                code::add_terms(part, &terms);
                break;
            }
        }
    }
    out.truncate(range.end - start);
    out.drain(..range.start - start);
    Ok(out)
}
