//! Large reads and writes that go past the page cache, where the filesystem allows it.
//!
//! The kernel caches the volume's files already. Caching their chunks too would take half of the
//! cache, and far longer than a copy through a small aligned buffer does. Whatever cannot go this
//! way goes the ordinary way.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rustix::fs::{FallocateFlags, OFlags, fallocate, fcntl_getfl, fcntl_setfl};
use rustix::io::{Errno, pread, pwrite};

/// What addresses, offsets and lengths are multiples of. A device that wants more says `EINVAL`.
const ALIGN_BYTES: usize = 4096;
/// Below this the cache is cheap, and may well save a seek.
pub const MIN_BYTES: usize = 512 << 10;
const STEP_BYTES: usize = 1 << 20;

/// Moves the whole blocks of `len` bytes in direct mode, and returns how many bytes it got to.
/// `step` is given an offset, a length, and a buffer whose spare room is aligned and that long.
fn directly(
    file: &File,
    len: usize,
    mut step: impl FnMut(usize, usize, &mut Vec<u8>) -> Result<usize, Errno>,
) -> io::Result<usize> {
    if len < MIN_BYTES {
        return Ok(0);
    }
    let flags = fcntl_getfl(file)? - OFlags::NONBLOCK;
    if fcntl_setfl(file, flags | OFlags::DIRECT).is_err() {
        return Ok(0);
    }
    let mut buffer: Vec<u8> = Vec::with_capacity(len.min(STEP_BYTES) + ALIGN_BYTES);
    let padding = buffer.as_ptr().addr().wrapping_neg() % ALIGN_BYTES;
    let (mut done, end) = (0, len - len % ALIGN_BYTES);
    while done < end {
        buffer.resize(padding, 0);
        match step(done, STEP_BYTES.min(end - done), &mut buffer) {
            Ok(0) | Err(Errno::INVAL | Errno::INTR) => break,
            Ok(bytes) => done += bytes,
            Err(error) => return Err(error.into()),
        }
    }
    fcntl_setfl(file, flags)?;
    Ok(done)
}

/// Writes `parts` to a file that is empty.
pub fn write(file: &File, parts: &[&[u8]]) -> io::Result<()> {
    let first = parts.first().copied().unwrap_or_default();
    if first.len() >= MIN_BYTES {
        // Files that are written side by side would otherwise be interleaved on the disk.
        let total_bytes = parts.iter().map(|part| part.len() as u64).sum();
        let _ = fallocate(file, FallocateFlags::empty(), 0, total_bytes);
    }
    let mut done = directly(file, first.len(), |at, len, buffer| {
        buffer.extend_from_slice(&first[at..at + len]);
        pwrite(file, &buffer[buffer.len() - len..], at as u64)
    })?;
    for part in [&first[done..]].iter().chain(parts.iter().skip(1)) {
        file.write_all_at(part, done as u64)?;
        done += part.len();
    }
    Ok(())
}

/// Reads `len` bytes in full, or fails.
pub fn read(file: &File, offset: u64, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len);
    let done = directly(file, len, |at, len, buffer| {
        let room = &mut buffer.spare_capacity_mut()[..len];
        let (found, _) = pread(file, room, offset + at as u64)?;
        bytes.extend_from_slice(found);
        Ok(found.len())
    })?;
    bytes.resize(len, 0);
    file.read_exact_at(&mut bytes[done..], offset + done as u64)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_offset_and_length_comes_back_and_a_short_file_is_an_error() {
        let mut memory = vec![0; 3 * STEP_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut memory);
        for len in [5, MIN_BYTES, MIN_BYTES + 77, 2 * STEP_BYTES + 8200] {
            let (file, first) = (tempfile::tempfile().unwrap(), &memory[..len]);
            write(&file, &[first, b"tail"]).unwrap();
            assert!(read(&file, 0, len).unwrap() == first);
            assert!(read(&file, 5, len - 5).unwrap() == first[5..]);
            assert_eq!(read(&file, len as u64, 4).unwrap(), b"tail");
            assert!(read(&file, 0, len + 5).is_err() && read(&file, 0, memory.len()).is_err());
        }
    }
}
