//! A node that was repaired around returns, when its old copies are all that is left.

use std::time::Duration;

use super::{Bench, CHUNK};
use crate::catalog::{Placed, Stripe};
use crate::converter::Health;
use crate::ids::{Ino, NodeId};
use crate::node::chunk::file_name;
use crate::sim::Mode;

impl Bench {
    /// One stripe of 2+1. Its first chunk, which is also returned, has been rebuilt elsewhere
    /// while its node is away.
    fn repaired_around() -> (Bench, Stripe, Placed) {
        let mut bench = Bench::new(9, "2+1");
        bench.add_file(Ino::ROOT, 2 * CHUNK);
        bench.settle();
        let stray = bench.stripes()[0].data[0];
        bench.switch(stray.node, Mode::Unplugged);
        bench.service.repair_now().unwrap();
        bench.settle();
        let [stripe] = <[Stripe; 1]>::try_from(bench.stripes()).unwrap();
        assert_ne!(stripe.data[0].node, stray.node);
        (bench, stripe, stray)
    }

    fn switch(&self, node: NodeId, mode: Mode) {
        // Else the last `repair` would cover this absence too.
        self.host.advance(Duration::from_secs(1));
        self.disk(node).set_mode(mode);
        self.volume().watch_nodes(true);
    }

    fn has_file(&self, chunk: Placed) -> bool {
        self.disk(chunk.node).files().contains(&file_name(chunk.id))
    }

    fn is_readable(&self) -> bool {
        (self.files.keys()).all(|&ino| self.volume().read(ino, 0, 2 * CHUNK).is_ok())
    }
}

#[test]
fn a_returning_nodes_old_copy_saves_a_stripe_that_is_past_r_losses() {
    let (bench, stripe, stray) = Bench::repaired_around();
    (stripe.data.iter()).for_each(|chunk| bench.switch(chunk.node, Mode::Unplugged));
    assert!(!bench.is_readable());
    bench.switch(stray.node, Mode::Healthy);
    bench.assert_files();
    bench.settle();
    bench.assert_files();
    bench.service.repair_now().unwrap();
    assert_eq!(bench.settle().blocked, []);
    assert_eq!(bench.service.status().unwrap().can_lose_nodes, 1);
    bench.switch(stray.node, Mode::Unplugged);
    bench.assert_files();
}

#[test]
fn an_old_copy_stands_in_for_a_chunk_that_has_rotted_or_gone() {
    for (is_gone, is_known) in [(false, false), (false, true), (true, false)] {
        let (bench, stripe, stray) = Bench::repaired_around();
        for &chunk in &stripe.data {
            match is_gone {
                true => bench.delete(chunk),
                false => assert!(bench.disk(chunk.node).rot(&file_name(chunk.id), 5)),
            }
        }
        if is_known {
            assert!(!bench.is_readable());
            bench.settle();
        }
        bench.switch(stray.node, Mode::Healthy);
        bench.assert_sound();
        assert_eq!(bench.service.status().unwrap().health, Health::Healthy);
    }
}

#[test]
fn an_old_copy_stays_only_while_the_new_one_is_out_of_reach() {
    for remounts in [false, true] {
        let (mut bench, stripe, stray) = Bench::repaired_around();
        bench.switch(stripe.data[0].node, Mode::Unplugged);
        bench.switch(stray.node, Mode::Healthy);
        bench.settle();
        assert!(bench.has_file(stray));
        if remounts {
            bench.remount();
        }
        bench.switch(stripe.data[0].node, Mode::Healthy);
        bench.assert_sound();
        assert!(!bench.has_file(stray));
    }
}

#[test]
fn a_bad_old_copy_is_never_served() {
    let (bench, stripe, stray) = Bench::repaired_around();
    (stripe.data.iter()).for_each(|chunk| bench.switch(chunk.node, Mode::Unplugged));
    assert!(bench.disk(stray.node).rot(&file_name(stray.id), 5));
    bench.switch(stray.node, Mode::Healthy);
    assert!(!bench.is_readable());
}

#[test]
fn a_node_is_not_let_go_with_a_copy_that_is_needed() {
    let (bench, stripe, stray) = Bench::repaired_around();
    bench.switch(stripe.data[0].node, Mode::Unplugged);
    bench.switch(stray.node, Mode::Healthy);
    bench.volume().remove_node(stray.node).unwrap();
    assert!(bench.settle().blocked[0].reason.contains("has copies"));
    assert!(bench.has_file(stray));
    bench.switch(stripe.data[0].node, Mode::Healthy);
    bench.assert_sound();
    assert!(bench.volume().pool().info(stray.node).is_none());
}

#[test]
fn a_leaving_nodes_old_copy_stands_in_for_rot_that_no_one_has_met() {
    let (bench, stripe, stray) = Bench::repaired_around();
    for chunk in &stripe.data {
        assert!(bench.disk(chunk.node).rot(&file_name(chunk.id), 5));
    }
    bench.switch(stray.node, Mode::Healthy);
    bench.volume().remove_node(stray.node).unwrap();
    bench.settle();
    bench.assert_files();
}
