//! `rescue`.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, PermissionsExt, chown, symlink};
use std::process::Command;

use super::*;

fn rescue(volume: &Scratch, out: &Path) -> Ran {
    rescue_with(&[], volume, out)
}

fn rescue_with(flags: &[&str], volume: &Scratch, out: &Path) -> Ran {
    let mut command = recodefs();
    command.arg("rescue").args(flags).arg("--to").arg(out);
    command.args(&volume.nodes).run()
}

#[test]
fn rescue_copies_every_kind_of_file_and_changes_nothing_else() {
    require_root("to keep owners");
    let mut volume = Scratch::mounted(6, "4+2", "64K");
    let (out, outside) = (volume.beside("out"), volume.beside("outside"));
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("kept"), "kept").unwrap();
    let tree = Tree::seeded(1, 60, 100 * KIB).with("large", 2, 3 * MIB);
    tree.write_to(&volume.at("tree"));
    symlink(&outside, volume.at("way-out")).unwrap();
    symlink("../outside/kept", volume.at("to-file")).unwrap();
    let odd = OsStr::from_bytes(b"odd\n\xff");
    let sparse = File::create(volume.at(odd)).unwrap();
    sparse.write_all_at(b"middle", 1 << 30).unwrap();
    sparse.set_len(2 << 30).unwrap();
    drop(sparse);
    let large = volume.at("tree/large");
    fs::hard_link(&large, volume.at("twin")).unwrap();
    chown(&large, Some(SECOND_USER), None).unwrap();
    fs::set_permissions(&large, Permissions::from_mode(0o4750)).unwrap();
    set_xattr(&large, "user.tag", b"value").unwrap();
    Command::new("mkfifo")
        .arg(volume.at("fifo"))
        .run()
        .succeeds();
    let described = |path: &Path| {
        let found = fs::symlink_metadata(path).unwrap();
        (found.mode(), found.uid(), found.modified().unwrap())
    };
    let names = ["", "tree", "twin", "way-out", "fifo"];
    let attributes = names.map(|name| described(&volume.at(name)));
    volume.unmount();
    volume.delete_nodes(&[1, 4]);
    let untouched = || {
        (
            stamps_under(&volume.beside("disks")),
            stamps_under(&outside),
        )
    };
    let before = (untouched(), described(&outside));

    rescue(&volume, &out).succeeds().says("66 files");
    tree.assert_at(&out.join("tree"));
    assert_eq!(names.map(|name| described(&out.join(name))), attributes);
    assert_eq!(fs::read_link(out.join("way-out")).unwrap(), outside);
    assert_eq!(get_xattr(&out.join("twin"), "user.tag").unwrap(), b"value");
    let stat = |name: &OsStr| fs::metadata(out.join(name)).unwrap();
    assert_eq!(stat("twin".as_ref()).nlink(), 2);
    assert!(stat("fifo".as_ref()).file_type().is_fifo());
    assert!(stat(odd).len() == 2 << 30 && stat(odd).blocks() < 100);
    let (copy, mut middle) = (File::open(out.join(odd)).unwrap(), [0; 6]);
    copy.read_exact_at(&mut middle, 1 << 30).unwrap();
    assert_eq!(&middle, b"middle");

    rescue(&volume, &out).exits(1).says("not empty");
    let inside = rescue(&volume, &volume.nodes[0].join("out"));
    inside.exits(2).says("inside the node");
    assert_eq!((untouched(), described(&outside)), before);
}

#[test]
fn rescue_lists_what_is_lost_and_leaves_no_part_of_it() {
    let mut volume = with_file(6, "5+1", 30);
    fs::create_dir(volume.at("safe")).unwrap();
    set_scheme(&volume.at("safe"), "2+3");
    let tree = Tree::default().with("safe/large", 2, MIB);
    tree.write_to(&volume.pool);
    volume.wait();
    volume.unmount();
    volume.delete_nodes(&[0, 2, 5]);
    let out = volume.beside("out");
    rescue(&volume, &out).exits(1).says("lost: file: ");
    tree.assert_at(&out);
}

#[test]
fn an_outdated_catalog_is_refused_until_rescue_is_told_to_use_it() {
    let mut volume = Scratch::mounted(3, "2+1", "64K");
    let earlier = Tree::seeded(1, 5, 300 * KIB);
    earlier.write_to(&volume.pool);
    volume.wait();
    volume.unmount();
    let catalog = volume.nodes[0].join("catalog");
    let outdated = fs::read(&catalog).unwrap();
    volume.mount();
    write_seeded(&volume.at("later"), 2, MIB);
    volume.unmount();
    (volume.nodes.iter()).for_each(|node| fs::remove_file(node.join("catalog")).unwrap());
    fs::write(&catalog, &outdated).unwrap();

    let out = volume.beside("out");
    rescue(&volume, &out).exits(1).says("rescue --outdated");
    let ran = rescue_with(&["--outdated"], &volume, &out);
    ran.succeeds().says("without later changes");
    earlier.assert_at(&out);
    assert!(!out.join("later").exists() && fs::read(&catalog).unwrap() == outdated);
}

#[test]
fn a_replaced_nodes_catalog_finds_the_chunks_on_nodes_that_it_never_knew() {
    let mut volume = Scratch::mounted(3, "2+1", "64K");
    let tree = Tree::seeded(1, 5, 300 * KIB);
    tree.write_to(&volume.pool);
    volume.wait();
    volume.unmount();
    let retired = volume.beside("retired");
    fs::rename(&volume.nodes[0], &retired).unwrap();
    volume.mount();
    for index in 0..3 {
        let (id, new) = (index.to_string(), volume.beside(format!("new{index}")));
        node(&volume, "replace", &[id.as_ref(), new.as_os_str()]).succeeds();
        volume.nodes[index] = new;
    }
    volume.unmount();
    (volume.nodes.iter()).for_each(|node| fs::remove_file(node.join("catalog")).unwrap());

    let out = volume.beside("out");
    volume.nodes.push(retired);
    rescue_with(&["--outdated"], &volume, &out).succeeds();
    tree.assert_at(&out);
}

/// Spoils every copy of the catalog's pages that hold `text`.
fn rot_catalog_at(volume: &Scratch, text: &[u8]) {
    for path in volume.nodes.iter().map(|node| node.join("catalog")) {
        let bytes = fs::read(&path).unwrap_or_default();
        let windows = bytes.windows(text.len()).zip(0..);
        for (_, offset) in windows.filter(|(window, _)| *window == text) {
            flip_bit(&path, offset);
        }
    }
}

#[test]
fn a_lost_catalog_page_is_damage_and_rescue_still_finds_the_files() {
    let mut volume = Scratch::mounted(3, "2+1", "64K");
    // Long names, so that the listing of `wide` has pages to itself.
    let name = |index: u64| format!("wide/{}-{index:03}", "n".repeat(200));
    let add = |tree: Tree, index: u64| tree.with(&name(index), index, 500);
    let tree = (0..300).fold(Tree::default(), add);
    tree.write_to(&volume.pool);
    let inner = Tree::seeded(1, 5, 100 * KIB);
    inner.write_to(&volume.at("wide/last"));
    let inner_ino = fs::metadata(volume.at("wide/last")).unwrap().ino();
    volume.wait();
    volume.remount();
    // With its length before it, a name is a listing's value. As a key it could be in a branch too.
    let listed = [&[0xcc, 0x01], &name(150).as_bytes()["wide/".len()..]].concat();
    rot_catalog_at(&volume, &listed);
    volume.run(&["scrub"]).exits(1).says("catalog is lost");
    let status = volume.run(&["status"]).exits(1);
    status.says("DAMAGED").says("recodefs rescue");
    volume.unmount();

    let out = volume.beside("out");
    rescue(&volume, &out).exits(1).says("lost: wide/*");
    inner.assert_at(&out.join(format!("lost+found.recodefs/{inner_ino}")));
    let read = |path: &std::path::PathBuf| fs::read(path).unwrap();
    let mut found: Vec<Vec<u8>> = files_under(&out).iter().map(read).collect();
    let mut written: Vec<Vec<u8>> = tree.0.into_values().chain(inner.0.into_values()).collect();
    found.sort();
    written.sort();
    assert!(
        found == written,
        "{} of {} files",
        found.len(),
        written.len()
    );
}
