//! What Linux lets a worker give up before it runs anything, for the day that a snippet breaks out of V8.

use std::collections::BTreeMap;
use std::path::Path;

use landlock::{
    ABI, Access, AccessFs, AccessNet, Ruleset, RulesetAttr, RulesetCreatedAttr, Scope,
    path_beneath_rules,
};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use crate::support::error::{Context, Result};

/// What the engine maps beside Python's heap: its stack, room for compiled code, and JavaScript's heap.
const ENGINE_MB: u64 = 1408;

/// `deno` is the executable to be run next, if the engine is not this process.
pub fn confine(memory_mb: u32, deno: Option<&Path>) -> Result<()> {
    // V8 reserves terabytes that it never maps, so RLIMIT_AS is of no use. This one counts writable memory alone.
    super::limit(
        libc::RLIMIT_DATA as _,
        (u64::from(memory_mb) + ENGINE_MB) << 20,
    );
    super::limit(libc::RLIMIT_CORE as _, 0);
    let first_leaked = super::SNAPSHOT_DESCRIPTOR + i32::from(super::MAPS_SNAPSHOTS);
    // SAFETY: closes descriptors that our parent's parent leaked; nothing in this process owns one yet.
    unsafe { libc::syscall(libc::SYS_close_range, first_leaked, u32::MAX, 0) };
    restrict_files(deno).cannot("apply Landlock")?;
    // A kernel or emulator without seccomp leaves the other layers.
    if let Ok(architecture) = std::env::consts::ARCH.try_into() {
        let filter = SeccompFilter::new(
            system_calls(deno.is_some()).cannot("build the seccomp filter")?,
            SeccompAction::Errno(libc::ENOSYS as u32),
            SeccompAction::Allow,
            architecture,
        );
        let program: BpfProgram = filter
            .and_then(TryInto::try_into)
            .cannot("build the seccomp filter")?;
        match seccompiler::apply_filter(&program) {
            Err(seccompiler::Error::Seccomp(error))
                if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EINVAL)) => {}
            other => other.cannot("apply seccomp")?,
        }
    }
    Ok(())
}

/// As much as the kernel knows of: no file, no TCP, no signal to another process.
fn restrict_files(deno: Option<&Path>) -> Result<(), landlock::RulesetError> {
    const LOADER: [&str; 9] = [
        "/lib",
        "/lib64",
        "/usr/lib",
        "/usr/lib64",
        "/nix/store",
        "/etc/ld.so.cache",
        "/dev/null",
        "/dev/urandom",
        "/proc/self",
    ];
    let abi = ABI::V6;
    let readable = deno
        .into_iter()
        .flat_map(|deno| LOADER.iter().map(Path::new).chain([deno]));
    let ruleset = Ruleset::default()
        .handle_access(AccessFs::from_all(abi))?
        .handle_access(AccessNet::from_all(abi))?
        .scope(Scope::from_all(abi))?;
    ruleset
        .create()?
        .add_rules(path_beneath_rules(readable, AccessFs::from_read(abi)))?
        .restrict_self()
        .map(drop)
}

/// Any other call fails with ENOSYS, which also sends libc from `clone3`, whose flags a filter cannot see, to `clone`.
fn system_calls(
    for_deno: bool,
) -> Result<BTreeMap<i64, Vec<SeccompRule>>, seccompiler::BackendError> {
    use libc::*;
    let mut allowed = vec![
        SYS_read,
        SYS_ppoll,
        SYS_write,
        SYS_writev,
        SYS_close,
        SYS_fstat,
        SYS_mmap,
        SYS_munmap,
        SYS_mprotect,
        SYS_madvise,
        SYS_mremap,
        SYS_brk,
        SYS_futex,
        SYS_rt_sigaction,
        SYS_rt_sigprocmask,
        SYS_rt_sigreturn,
        SYS_sigaltstack,
        SYS_getpid,
        SYS_gettid,
        SYS_sched_yield,
        SYS_sched_getaffinity,
        SYS_clock_gettime,
        SYS_clock_getres,
        SYS_clock_nanosleep,
        SYS_nanosleep,
        SYS_gettimeofday,
        SYS_getrandom,
        SYS_exit,
        SYS_exit_group,
        SYS_prctl,
        SYS_rseq,
        SYS_set_robust_list,
        SYS_pkey_alloc,
        SYS_pkey_free,
        SYS_pkey_mprotect,
        SYS_getrusage,
        SYS_sysinfo,
        SYS_uname,
        SYS_membarrier,
        SYS_restart_syscall,
    ];
    #[cfg(target_arch = "x86_64")]
    allowed.push(SYS_poll);
    if for_deno {
        allowed.extend([
            SYS_execve,
            SYS_openat,
            SYS_pread64,
            SYS_lseek,
            SYS_newfstatat,
            SYS_statx,
            SYS_readlinkat,
            SYS_faccessat,
            SYS_getcwd,
            SYS_fcntl,
            SYS_ioctl,
            SYS_dup,
            SYS_pipe2,
            SYS_socketpair,
            SYS_eventfd2,
            SYS_epoll_create1,
            SYS_epoll_ctl,
            SYS_epoll_pwait,
            SYS_set_tid_address,
            SYS_getuid,
            SYS_geteuid,
            SYS_getgid,
            SYS_getegid,
            SYS_getppid,
            SYS_mkdirat,
            SYS_recvfrom,
        ]);
        #[cfg(target_arch = "x86_64")]
        allowed.extend([
            SYS_arch_prctl,
            SYS_access,
            SYS_readlink,
            SYS_epoll_wait,
            SYS_mkdir,
            SYS_stat,
            SYS_lstat,
        ]);
    }
    let first_argument = |operator, value| {
        SeccompRule::new(vec![SeccompCondition::new(
            0,
            SeccompCmpArgLen::Dword,
            operator,
            value,
        )?])
    };
    let mut calls: BTreeMap<_, _> = allowed.into_iter().map(|call| (call, Vec::new())).collect();
    calls.insert(
        SYS_clone,
        vec![first_argument(
            SeccompCmpOp::MaskedEq(CLONE_THREAD as u64),
            CLONE_THREAD as u64,
        )?],
    );
    calls.insert(
        SYS_tgkill,
        vec![first_argument(SeccompCmpOp::Eq, std::process::id().into())?],
    );
    // Reading its own limits, and never setting them.
    let reads_only = SeccompCondition::new(2, SeccompCmpArgLen::Qword, SeccompCmpOp::Eq, 0)?;
    calls.insert(SYS_prlimit64, vec![SeccompRule::new(vec![reads_only])?]);
    Ok(calls)
}
