//! A queue of planned work, which conversion and compaction both fill and work off.

use std::collections::VecDeque;

use super::batch;
use super::context::Context;
use super::recast::{Member, Recast};
use super::report::Cost;
use super::rewrite::{Piece, Rewrite, pieces_of, relabel, total_bytes};
use super::{Halt, Outcome};
use crate::catalog::Placed;
use crate::code::Scheme;
use crate::plan::Fate;
use crate::store::{Spend, StoreError};
use crate::volume::{Error, Volume};

pub enum Order {
    Recast(Recast),
    Rewrite(Rewrite),
    /// Extents in the catalog, and the scheme that they want.
    Relabel(Scheme, Vec<Piece>),
}

impl Order {
    fn recast(&self) -> Option<&Recast> {
        match self {
            Order::Recast(recast) => Some(recast),
            _ => None,
        }
    }
}

#[derive(Default)]
pub struct Orders {
    pub queue: VecDeque<Order>,
    pub done_bytes: u64,
    /// Why an order was given up, if one was for lack of room or nodes.
    pub obstacle: Option<Error>,
}

impl Orders {
    /// How many orders the next step takes up.
    pub fn step_len(&self, cx: &Context) -> usize {
        let recasts = self.queue.iter().map_while(Order::recast);
        let recasts = batch::step_len(recasts, cx.outlook.nodes());
        recasts.max(1).min(self.queue.len())
    }

    /// Works at the front of the queue. An order that is outdated or cannot be done is dropped,
    /// since whoever gave it looks again afterwards.
    pub fn step(&mut self, cx: &mut Context) -> Outcome<()> {
        let mut count = self.step_len(cx);
        let outcome = match self.queue.front_mut() {
            None => return Ok(()),
            Some(Order::Recast(_)) => self.recast(cx, &mut count),
            Some(Order::Rewrite(rewrite)) => rewrite.step(cx).map(|bytes| {
                self.done_bytes += bytes;
                count = usize::from(rewrite.is_done());
            }),
            Some(Order::Relabel(scheme, pieces)) => {
                self.done_bytes += total_bytes(&*pieces);
                relabel(cx, *scheme, pieces)
            }
        };
        match outcome {
            Ok(()) | Err(Halt::Stale) => {}
            Err(Halt::Failed(error @ Error::Store(_))) => self.obstacle = Some(error),
            Err(halt) => return Err(halt),
        }
        self.queue.drain(..count);
        Ok(())
    }

    /// Runs the first `count` orders, which are batches. Leaves in `count` how many to drop.
    fn recast(&mut self, cx: &mut Context, count: &mut usize) -> Outcome<()> {
        if !self.has_room(cx, *count) && !cx.garbage.is_empty() {
            cx.reclaim()?;
        }
        while !self.has_room(cx, *count) {
            if *count == 1 {
                return Err(StoreError::Full.into());
            }
            *count /= 2;
        }
        let mut outcome = self.run(cx, count);
        if is_full(&outcome) {
            // One at a time, each can use the room that the last has freed.
            *count = 1;
            while cx.do_chores()? {}
            cx.reclaim()?;
            outcome = self.run(cx, count);
        }
        let Some(Order::Recast(recast)) = self.queue.front().filter(|_| is_full(&outcome)) else {
            return outcome;
        };
        // The one node that can take a parity may be the full one. New stripes go round it.
        let is_converting = recast.old().any(|m| m.stripe.scheme != recast.scheme);
        if !is_converting || recast.effect().bytes_freed < 0 {
            return outcome;
        }
        // A copy that pays for itself at once may have the whole reserve.
        let paying = (recast.old()).find(|member| pays_at_once(&cx.volume, member, recast.scheme));
        let (chunks, spend): (Vec<&Placed>, Spend) = match paying {
            Some(member) => (member.converting().collect(), Spend::All),
            None => (recast.converting().collect(), Spend::Half),
        };
        let pieces = pieces_of(&cx.volume, chunks.iter().map(|chunk| chunk.id))?;
        let rewrite = Rewrite::converting(recast.scheme, pieces, spend);
        (self.queue[0], *count) = (Order::Rewrite(rewrite), 0);
        Ok(())
    }

    /// Whether the first `count` batches free room, or fit in what users could have.
    fn has_room(&self, cx: &Context, count: usize) -> bool {
        let recasts = self.queue.range(..count).filter_map(Order::recast);
        let freed_bytes: i64 = recasts.clone().map(|r| r.effect().bytes_freed).sum();
        let width = recasts.map(|recast| recast.scheme.width()).min();
        let room_bytes = || cx.volume.store().growth_bytes(width.unwrap_or(1));
        freed_bytes >= 0 || freed_bytes.unsigned_abs() <= room_bytes()
    }

    fn run(&mut self, cx: &mut Context, count: &mut usize) -> Outcome<()> {
        let recasts: Vec<&Recast> = self
            .queue
            .range(..*count)
            .filter_map(Order::recast)
            .collect();
        let work_bytes = recasts.iter().map(|r| r.converting_bytes()).sum();
        let mut forecast = Cost::default();
        (recasts.iter()).for_each(|recast| forecast += recast.forecast(&cx.outlook));
        cx.board.foresee(work_bytes, forecast.bytes_read);
        // A step can take minutes under a limit, so new writes are not held off meanwhile.
        let new_bytes = forecast.bytes_written + forecast.bytes_moved;
        if let Some(first) = recasts.first() {
            drop(cx.volume.reserve(first.scheme, new_bytes)?);
        }
        let mut swapped = 0;
        let outcome = batch::run(cx, &recasts, &mut swapped);
        let done = recasts[..swapped].iter().map(|r| r.converting_bytes());
        self.done_bytes += done.sum::<u64>();
        self.queue.drain(..swapped);
        *count -= swapped;
        outcome
    }
}

/// Whether one step can copy all that a stripe holds to `scheme`, in less room than that frees.
fn pays_at_once(volume: &Volume, member: &Member, scheme: Scheme) -> bool {
    let store = volume.store();
    let bytes: usize = member.converting().map(|chunk| chunk.len as usize).sum();
    let Ok(shape) = store.shape(scheme, bytes.div_ceil(scheme.k()), Spend::All) else {
        return false;
    };
    let step_bytes = Rewrite::step_bytes(volume, scheme).min(shape.k * store.chunk_bytes());
    member.stripe.scheme != scheme
        && !member.fates.contains(&Fate::Stay)
        && (1..=step_bytes).contains(&bytes)
        && store.packed_size(bytes as u64, shape).stored_bytes < member.stripe.stored_bytes()
}

fn is_full(outcome: &Outcome<()>) -> bool {
    matches!(outcome, Err(Halt::Failed(error)) if error.is_full())
}
