//! Every way for a mount to end.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::{mount_command, mount_in_background, small_volume};
use crate::common::*;

fn signal(scratch: &Scratch, signal: Signal) {
    kill_process(Pid::from_raw(scratch.pid() as i32).unwrap(), signal).unwrap();
}

#[test]
fn umount_fusermount_and_signals_lose_nothing() {
    let mut scratch = small_volume();
    let by_program = |program: &str, flags: &[&str], scratch: &Scratch| {
        once_idle(|| Command::new(program).args(flags).arg(&scratch.pool).run()).succeeds();
    };
    let endings: [&dyn Fn(&Scratch); 6] = [
        &|scratch| by_program("umount", &[], scratch),
        &|scratch| by_program("umount", &["-l"], scratch),
        &|scratch| by_program("fusermount3", &["-u"], scratch),
        &|scratch| signal(scratch, Signal::TERM),
        &|scratch| signal(scratch, Signal::INT),
        &|scratch| signal(scratch, Signal::HUP),
    ];
    scratch.mount();
    for (seed, end) in (0..).zip(endings) {
        let tree = Tree::seeded(seed, 40, 300 * KIB);
        tree.write_to(&scratch.pool);
        end(&scratch);
        assert_eq!(scratch.reap(), Some(0));
        assert!(!is_mounted(&scratch.pool));
        scratch.mount();
        tree.assert_at(&scratch.pool);
    }
}

#[test]
fn sigterm_keeps_every_write_that_succeeded_to_a_file_still_open() {
    let mut scratch = small_volume();
    scratch.mount();
    let (path, record) = (scratch.at("f"), seeded_bytes(1, 1000));
    let (mut file, mut records) = (File::create(&path).unwrap(), 0);
    while file.write_all(&record).is_ok() {
        records += 1;
        if records == 500 {
            signal(&scratch, Signal::TERM);
        }
    }
    assert_eq!(scratch.reap(), Some(0));
    scratch.mount();
    let found = fs::read(&path).unwrap();
    assert!(records >= 500 && found.len() >= records * record.len());
    assert!(record.repeat(records + 1).starts_with(&found));
}

#[test]
fn sigterm_keeps_what_was_written_to_a_mapping() {
    const PROGRAM: &str = r#"
        #include <fcntl.h>
        #include <string.h>
        #include <sys/mman.h>
        #include <unistd.h>
        int main(int argc, char **argv) {
            char *map = mmap(0, 99999, PROT_WRITE, MAP_SHARED, open(argv[1], O_RDWR), 0);
            memset(map, 7, 99999);
            return write(1, map, 1) != 1 || read(0, map, 1) != 0;
        }"#;
    let mut scratch = small_volume();
    scratch.mount();
    let (source, program) = (scratch.beside("map.c"), scratch.beside("map"));
    fs::write(&source, PROGRAM).unwrap();
    Command::new("cc")
        .arg(&source)
        .arg("-o")
        .arg(&program)
        .run()
        .succeeds();
    write_seeded(&scratch.at("f"), 1, 99_999);
    let (mut command, piped) = (Command::new(program), Stdio::piped);
    let mut mapper = command
        .arg(scratch.at("f"))
        .stdin(piped())
        .stdout(piped())
        .spawn()
        .unwrap();
    std::io::Read::read_exact(mapper.stdout.as_mut().unwrap(), &mut [0]).unwrap();
    signal(&scratch, Signal::TERM);
    assert_eq!(scratch.reap(), Some(0));
    mapper.wait().unwrap();
    scratch.mount();
    assert_holds(&scratch.at("f"), &[7; 99_999]);
}

#[test]
fn a_mount_straight_after_umount_waits_for_the_old_daemon() {
    let scratch = small_volume();
    let first_line = |child: &mut Child| {
        let mut line = String::new();
        BufReader::new(child.stderr.as_mut().unwrap())
            .read_line(&mut line)
            .unwrap();
        line
    };
    let mut command = recodefs();
    command
        .args(["mount", "--foreground"])
        .args(&scratch.nodes)
        .arg(&scratch.pool);
    let mut old = command
        .env_remove("RUST_LOG")
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    assert!(first_line(&mut old).contains("mounted volume"));
    let tree = Tree::seeded(1, 100, MIB);
    tree.write_to(&scratch.pool);
    // With its log's pipe full, the old daemon lingers at its last line until the pipe is closed.
    let mut filler = File::options();
    filler.write(true).custom_flags(libc::O_NONBLOCK);
    let mut filler = filler.open(format!("/proc/{}/fd/2", old.id())).unwrap();
    while filler.write(b"x").is_ok() {}
    once_idle(|| Command::new("umount").arg(&scratch.pool).run()).succeeds();

    let mut command = mount_command(&scratch, "");
    command.args(&scratch.nodes).arg(&scratch.pool);
    let mut new = command.stderr(Stdio::piped()).spawn().unwrap();
    let said = first_line(&mut new);
    assert!(said.starts_with("Waiting for the last mount"), "{said}");
    drop(old.stderr.take());
    assert!(old.wait().unwrap().success() && new.wait().unwrap().success());
    tree.assert_at(&scratch.pool);
    once_idle(|| scratch.run(&["unmount"])).succeeds();
}

#[test]
fn unmount_returns_once_the_daemon_is_gone() {
    let mut scratch = small_volume();
    scratch.mount();
    let tree = Tree::seeded(1, 40, MIB);
    tree.write_to(&scratch.pool);
    once_idle(|| scratch.run(&["unmount"])).succeeds();
    // It is a zombie, since this test has not waited for it.
    let state = fs::read_to_string(format!("/proc/{}/stat", scratch.pid())).unwrap();
    assert!(state.contains(") Z "), "{state}");
    assert_eq!(scratch.reap(), Some(0));
    scratch.mount();
    tree.assert_at(&scratch.pool);
}

#[test]
fn unmount_explains_why_it_cannot() {
    let mut scratch = small_volume();
    scratch.run(&["unmount"]).exits(1).says("not mounted");
    scratch.mount();
    fs::create_dir(scratch.at("d")).unwrap();
    let unmount = |path: &Path| recodefs().arg("unmount").arg(path).run();
    unmount(&scratch.at("d")).exits(1).says("not a mount point");
    let tmpfs = scratch.beside("tmpfs");
    mount_tmpfs(&tmpfs, MIB);
    unmount(&tmpfs).exits(1).says("not mounted");
    assert!(is_mounted(&tmpfs));
    let mut file = File::create(scratch.at("f")).unwrap();
    scratch.run(&["unmount"]).exits(1).says("busy");
    file.write_all(&seeded_bytes(1, 100 * KIB)).unwrap();
    let (disks, away) = (scratch.beside("disks"), scratch.beside("away"));
    fs::rename(&disks, &away).unwrap();
    // A new change, in case the timer has committed the rest.
    let _ = file.write_all(b"more");
    drop(file);
    once_idle(|| scratch.run(&["unmount"]))
        .exits(1)
        .says("stays mounted");
    fs::rename(&away, &disks).unwrap();
    eventually("the nodes are back", || {
        scratch.run(&["unmount"]).code == Some(0)
    });
    assert_eq!(scratch.reap(), Some(0));
    scratch.mount();
    assert!(
        fs::read(scratch.at("f"))
            .unwrap()
            .starts_with(&seeded_bytes(1, 100 * KIB))
    );
}

#[test]
fn a_stale_mount_point_is_cleared_by_unmount_and_by_mount() {
    let mut scratch = small_volume();
    let crash = |scratch: &mut Scratch| {
        scratch.mount();
        write_synced(&scratch.at("f"), b"synced").unwrap();
        signal(scratch, Signal::KILL);
        assert_eq!(scratch.reap(), None);
        assert_eq!(errno_of(File::open(scratch.at("f"))), libc::ENOTCONN);
    };
    crash(&mut scratch);
    once_idle(|| scratch.run(&["unmount"]))
        .succeeds()
        .says("stale");
    assert!(!is_mounted(&scratch.pool));
    crash(&mut scratch);
    mount_in_background(&scratch, "").succeeds().says("stale");
    assert_eq!(mounts_under(&scratch.pool).len(), 1);
    assert_holds(&scratch.at("f"), b"synced");
    once_idle(|| scratch.run(&["unmount"])).succeeds();
}
