//! `rescue`: copies files out of an unmounted volume, with no FUSE.

mod copy;
mod target;

use std::path::PathBuf;

use super::output::{say, shell_word, warn};
use super::paths::{self, Place};
use super::{Failure, check, units};
use crate::volume::Options;
use copy::Copier;
use target::Target;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  recodefs rescue --to /mnt/spare/rescued /mnt/disk{1..9}")]
pub struct RescueArgs {
    /// A new or empty directory, outside the nodes
    #[arg(long, value_name = "OUT")]
    to: PathBuf,
    /// If the latest catalog is lost, copy the files as an earlier one has them
    #[arg(long)]
    outdated: bool,
    /// Whichever of the volume's nodes are left, in any order
    #[arg(value_name = "DIR", required = true)]
    dirs: Vec<PathBuf>,
}

pub fn rescue(args: RescueArgs) -> Result<(), Failure> {
    let out = Place::of(&args.to)?;
    let places = Place::of_each(&args.dirs, Options::default().io_timeout)?;
    for (dir, place) in args.dirs.iter().zip(places) {
        if out.is_within(&place) {
            return Err(Failure::usage(format!(
                "{:?} is inside the node {dir:?}; copy to a directory outside the nodes",
                args.to
            )));
        }
    }
    paths::check_outside_nodes(&args.to)?;
    let (volume, _) = check::open_unmounted(&args.dirs, args.outdated)?;
    if args.outdated {
        warn("the files are as these nodes last knew them, which may be without later changes");
    }
    let tally = Copier::new(&volume, Target::claim(&args.to)?).run()?;
    if tally.without_attributes > 0 {
        let files = units::count(tally.without_attributes, "file");
        warn(format_args!(
            "the owner, mode or extended attributes of {files} could not be kept"
        ));
    }
    say(format_args!(
        "Copied {} ({}) to {}.",
        units::count(tally.files, "file"),
        units::size(tally.bytes),
        shell_word(&args.to)
    ))?;
    if tally.adopted > 0 {
        let (names, dir) = (
            units::count(tally.adopted, "name"),
            args.to.join(copy::UNLISTED),
        );
        say(format_args!(
            "The catalog has lost {names}; what they named is in {}.",
            shell_word(&dir)
        ))?;
    }
    match tally.left_out {
        0 => Ok(()),
        left_out => Err(Failure::failed(format!(
            "{} could not be copied; if a missing node can be brought back, run it again",
            units::count(left_out, "path")
        ))),
    }
}
