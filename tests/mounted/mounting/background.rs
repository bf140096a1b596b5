//! The daemon in the background, and its log.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::thread::JoinHandle;

use super::{mount_in_background, small_volume};
use crate::common::*;

/// Stands in for syslog, and gives its messages once the daemon has said that it is unmounted.
fn listen(scratch: &Scratch) -> JoinHandle<Vec<String>> {
    let socket = UnixDatagram::bind(scratch.beside("syslog")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    std::thread::spawn(move || {
        let (mut lines, mut message) = (Vec::<String>::new(), vec![0; 64 * KIB]);
        while !lines
            .last()
            .is_some_and(|line| line.contains("]: unmounted"))
        {
            let length = socket.recv(&mut message).unwrap();
            lines.push(String::from_utf8(message[..length].to_vec()).unwrap());
        }
        lines
    })
}

#[test]
fn the_daemon_logs_to_syslog_with_names_escaped() {
    let mut scratch = Scratch::blank(4);
    scratch.nodes[1] = scratch.beside("disks/a\n<0>kernel: \x1b[2J");
    scratch.pool = scratch.beside("pool\r\n\u{202e}, x");
    fs::create_dir(&scratch.pool).unwrap();
    scratch.init("2+2", "64K");
    scratch.delete_nodes(&[1]);
    let syslog = listen(&scratch);
    let said = mount_in_background(&scratch, "").succeeds().stderr;
    fs::write(scratch.at("f"), "x").unwrap();
    once_idle(|| scratch.run(&["unmount"])).succeeds();
    let lines = syslog.join().unwrap();
    let has = |start: &str, text: &str| {
        lines
            .iter()
            .any(|l| l.starts_with(start) && l.contains(text))
    };
    assert!(
        has("<28>recodefs[", r"a\n<0>kernel: \u{1b}[2J"),
        "{lines:?}"
    );
    assert!(has("<30>recodefs[", r"pool\r\n\u{202e}, x"), "{lines:?}");
    assert!(!lines.concat().contains(char::is_control), "{lines:?}");
    assert_eq!(said.lines().count(), 1, "{said}");
}

#[test]
fn one_fault_does_not_flood_the_log() {
    let mut scratch = small_volume();
    scratch.mount();
    write_seeded(&scratch.at("f"), 1, 8 * MIB);
    scratch.unmount();
    scratch
        .chunk_files()
        .keys()
        .for_each(|chunk| fs::remove_file(chunk).unwrap());
    let syslog = listen(&scratch);
    mount_in_background(&scratch, "").succeeds();
    let file = fs::File::open(scratch.at("f")).unwrap();
    for read in 0..1000 {
        let offset = read % 128 * 64 * KIB as u64;
        let failed = std::os::unix::fs::FileExt::read_at(&file, &mut [0], offset);
        assert_eq!(errno_of(failed), libc::EIO);
    }
    drop(file);
    once_idle(|| scratch.run(&["unmount"])).succeeds();
    let lines = syslog.join().unwrap();
    assert!(
        lines
            .iter()
            .any(|l| l.starts_with("<27>") && l.contains("is lost")),
        "{lines:#?}"
    );
    assert!(lines.len() < 130, "{lines:#?}");
}

#[test]
fn the_daemon_lets_go_of_its_caller_and_outlives_a_deaf_syslog() {
    let scratch = small_volume();
    let (socket, sender) = (scratch.beside("syslog"), UnixDatagram::unbound().unwrap());
    let _never_read = UnixDatagram::bind(&socket).unwrap();
    sender.set_nonblocking(true).unwrap();
    while sender.send_to(b"filler", &socket).is_ok() {}
    // `run` returns only when both of the command's pipes are closed.
    let mut command = super::mount_command(&scratch, "");
    command.current_dir(scratch.beside("disks"));
    command
        .args(["00", "01", "02", "./03/", "../pool"])
        .run()
        .succeeds();
    let name = get_xattr(&scratch.pool, "system.recodefs.unmount").unwrap();
    let pid = String::from_utf8(name)
        .unwrap()
        .split(' ')
        .next()
        .unwrap()
        .to_owned();
    assert_eq!(
        fs::read_link(format!("/proc/{pid}/cwd"))
            .unwrap()
            .as_os_str(),
        "/"
    );
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    assert_eq!(
        stat.split(' ').nth(5),
        Some(&*pid),
        "it leads a session of its own"
    );
    write_seeded(&scratch.at("f"), 1, MIB);
    once_idle(|| scratch.run(&["unmount"])).succeeds();
}
