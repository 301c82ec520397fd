//! Mapping a snapshot's heap over WebAssembly's memory. All workers on the machine then share its pages until they write
//! to them, and a page that is never touched costs nothing.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};

use deno_core::op2;

use super::SNAPSHOT_DESCRIPTOR;

static IS_CLOSED: AtomicBool = AtomicBool::new(false);

/// The worker gets the very file that the host has checked, open for reading only.
pub fn hand_over(snapshot: Option<&File>, command: &mut tokio::process::Command) {
    let descriptor = snapshot.map(File::as_raw_fd);
    let inherit = move || {
        // SAFETY: these calls take plain numbers, and may be made between fork and exec.
        unsafe {
            match descriptor {
                Some(SNAPSHOT_DESCRIPTOR) => libc::fcntl(SNAPSHOT_DESCRIPTOR, libc::F_SETFD, 0),
                Some(other) => libc::dup2(other, SNAPSHOT_DESCRIPTOR),
                None => libc::fcntl(SNAPSHOT_DESCRIPTOR, libc::F_SETFD, libc::FD_CLOEXEC),
            }
        };
        Ok(())
    };
    // SAFETY: the closure neither allocates nor locks.
    unsafe { command.pre_exec(inherit) };
}

/// `memory` and `offset` must be whole pages, or the kernel refuses.
#[op2(fast)]
pub fn op_engine_map_snapshot(#[buffer] memory: &mut [u8], offset: f64) -> bool {
    // Only the boot may map anything: a snippet could find this op again.
    if IS_CLOSED.load(Ordering::Relaxed) {
        return false;
    }
    // SAFETY: the range is a live buffer, and stays readable and writable. Only its contents change.
    let mapped = unsafe {
        libc::mmap(
            memory.as_mut_ptr().cast(),
            memory.len(),
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_PRIVATE | libc::MAP_FIXED,
            SNAPSHOT_DESCRIPTOR,
            offset as libc::off_t,
        )
    };
    mapped != libc::MAP_FAILED
}

#[op2(fast)]
pub fn op_engine_close_snapshot(was_given: bool) {
    if !IS_CLOSED.swap(true, Ordering::Relaxed) && was_given {
        // SAFETY: the host gave us this descriptor, and nothing else owns it.
        unsafe { libc::close(SNAPSHOT_DESCRIPTOR) };
    }
}
