//! V8 inside this executable, with a few ops that reach nothing but the host. The other half is `js/engine-embedded.js`.

use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Instant;

use deno_core::{FastString, JsRuntime, OpDecl, RuntimeOptions, op2, v8};

pub(super) use super::spawn_worker as spawn;
use crate::sandbox::worker::OUT_OF_MEMORY_CODE;
use crate::support::error::{Context, Error, Result};

pub const NAME: &str = "embedded";
pub const IF_BROKEN: &str = "V8 needs about 20 GB of address space and memory that it may execute, so lift `ulimit -v` and any \
    rule against JIT compilers. Otherwise install toolplane again, or set toolplane.default_backend to bwrap or docker.";

/// The host is gone, and nobody is left to tell.
fn leave() -> ! {
    std::process::exit(0)
}

/// V8 would end with a trap, which the host could not tell from any other crash.
extern "C" fn leave_out_of_memory(_location: *const std::ffi::c_char, _details: &v8::OomDetails) {
    let _ = io::stderr().write_all(b"JavaScript ran out of memory\n");
    std::process::exit(OUT_OF_MEMORY_CODE)
}

#[op2(fast)]
fn op_engine_read(#[buffer] into: &mut [u8]) -> u32 {
    loop {
        match (&*INPUT).read(into) {
            Ok(count @ 1..) => return count as u32,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            _ => leave(),
        }
    }
}

fn is_readable_within(milliseconds: i32) -> bool {
    #[cfg(unix)]
    // SAFETY: poll gets one live pollfd.
    return unsafe {
        libc::poll(
            &mut libc::pollfd {
                fd: 0,
                events: libc::POLLIN,
                revents: 0,
            },
            1,
            milliseconds,
        ) != 0
    };
    #[cfg(not(unix))]
    return milliseconds >= 0;
}

/// Whether the host sends something within that time.
#[op2(fast)]
fn op_engine_wait(milliseconds: i32) -> bool {
    is_readable_within(0)
        || crate::support::awake::turns().any(|()| is_readable_within(0))
        || is_readable_within(milliseconds)
}

#[op2(fast)]
fn op_engine_trim(has_just_started: bool) {
    crate::support::memory::trim();
    if has_just_started {
        crate::support::memory::page_out_executable();
    }
}

/// Without the buffer of `io::stdin`, of which `op_engine_wait` would know nothing.
#[cfg(unix)]
static INPUT: LazyLock<std::fs::File> = LazyLock::new(|| {
    // SAFETY: descriptor 0 is the pipe from the host, and a static is never dropped.
    unsafe { std::os::fd::FromRawFd::from_raw_fd(0) }
});
#[cfg(not(unix))]
static INPUT: LazyLock<io::Stdin> = LazyLock::new(io::stdin);

/// Without the line buffer of `io::stdout`, which would split a frame at each newline in it.
#[cfg(unix)]
static OUTPUT: LazyLock<std::fs::File> = LazyLock::new(|| {
    // SAFETY: descriptor 1 is the pipe to the host, and a static is never dropped.
    unsafe { std::os::fd::FromRawFd::from_raw_fd(1) }
});
#[cfg(not(unix))]
static OUTPUT: LazyLock<io::Stdout> = LazyLock::new(io::stdout);

#[op2(fast)]
fn op_engine_write(#[buffer] bytes: &[u8]) {
    let mut output = &*OUTPUT;
    output
        .write_all(bytes)
        .and_then(|()| output.flush())
        .unwrap_or_else(|_| leave());
}

#[op2(fast)]
fn op_engine_now() -> f64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_secs_f64() * 1000.0
}

#[op2(fast)]
fn op_engine_random(#[buffer] into: &mut [u8]) {
    getrandom::fill(into).unwrap_or_else(|_| leave());
}

/// Empty if Python has to parse it.
#[op2]
#[buffer]
fn op_engine_marshal(#[buffer] json: &[u8]) -> Vec<u8> {
    super::marshal::from_json(json).unwrap_or_default()
}

/// Empty if the parameters are not valid.
#[op2]
#[buffer]
fn op_engine_scrypt(
    #[buffer] password: &[u8],
    #[buffer] salt: &[u8],
    cost_bits: u8,
    r: u32,
    p: u32,
    length: u32,
) -> Vec<u8> {
    let mut key = vec![0; length as usize];
    let params = scrypt::Params::new(cost_bits, r, p);
    let is_done =
        params.is_ok_and(|params| scrypt::scrypt(password, salt, &params, &mut key).is_ok());
    if is_done { key } else { Vec::new() }
}

/// Of deno_core's own ops, only those that its start-up and text decoding need stay callable.
fn only_needed(op: OpDecl) -> OpDecl {
    const NEEDED: [&str; 6] = [
        "op_encode",
        "op_decode",
        "op_get_extras_binding_object",
        "op_get_ext_import_meta_proto",
        "op_set_captured_bootstrap",
        "op_run_microtasks",
    ];
    if op.name.starts_with("op_engine_") || NEEDED.contains(&op.name) {
        op
    } else {
        op.disable()
    }
}

deno_core::extension!(
    engine,
    ops = [
        op_engine_read,
        op_engine_wait,
        op_engine_trim,
        op_engine_write,
        op_engine_now,
        op_engine_random,
        op_engine_marshal,
        op_engine_scrypt
    ],
    middleware = only_needed
);

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
deno_core::extension!(
    machine_code,
    ops = [
        super::machine_code::op_engine_load_code,
        super::machine_code::op_engine_save_code
    ]
);

#[cfg(target_os = "linux")]
deno_core::extension!(
    mapping,
    ops = [
        super::mapping::op_engine_map_snapshot,
        super::mapping::op_engine_close_snapshot
    ]
);

fn evaluate() -> Result<()> {
    let tokio = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .cannot("start the engine")?;
    let _context = tokio.enter();
    let extensions = vec![
        engine::init(),
        #[cfg(target_os = "linux")]
        mapping::init(),
        #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
        machine_code::init(),
    ];
    let mut runtime = JsRuntime::new(RuntimeOptions {
        extensions,
        ..RuntimeOptions::default()
    });
    runtime
        .v8_isolate()
        .set_oom_error_handler(leave_out_of_memory);
    for script in [
        include_str!("../../../../../js/engine-embedded.js"),
        super::SCRIPT,
    ] {
        runtime
            .execute_script("worker.js", FastString::from_static(script))
            .cannot("run the worker's script")?;
    }
    // The script waits for nothing but its own promises, and serves the host from inside the last of them.
    runtime.v8_isolate().perform_microtask_checkpoint();
    Err(Error::failed("the worker's script ended"))
}

pub fn run(memory_mb: u32, _: Option<PathBuf>) -> Result<()> {
    #[cfg(target_os = "linux")]
    super::confine::confine(memory_mb, None)?;
    let unknown = deno_core::v8_set_flags(
        [
            vec![
                String::new(),
                "--expose-gc".into(),
                "--wasm-tiering-budget=2000000".into(),
                // The interpreter's main function is so large that V8 would inline nothing into it.
                "--wasm-inlining-budget=100000".into(),
                "--wasm-inlining-max-size=1000".into(),
                "--wasm-inlining-factor=10".into(),
            ],
            super::v8_flags(memory_mb),
        ]
        .concat(),
    );
    if unknown.len() > 1 {
        return Err(Error::failed(format!("V8 does not know {unknown:?}")));
    }
    // Guard pages then catch a stray access, as in a browser. Without this V8 checks each one, which is much slower.
    v8::V8::enable_web_assembly_trap_handler(true);
    let thread = std::thread::Builder::new()
        .stack_size(super::STACK_BYTES)
        .spawn(evaluate)
        .cannot("start the engine")?;
    thread
        .join()
        .unwrap_or_else(|_| Err(Error::failed("the engine panicked")))
}
