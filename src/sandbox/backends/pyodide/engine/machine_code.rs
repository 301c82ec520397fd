//! Keeping V8's optimised code for Pyodide with the snapshot. Without it each worker validates ten megabytes at start,
//! then spends its first seconds on slow code while it compiles the interpreter again.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::rc::Rc;
use std::time::Duration;

use deno_core::{op2, v8};

thread_local! {
    /// V8 asks for it through a callback that can capture nothing.
    static OFFERED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    static HAS_LOADED: Cell<bool> = const { Cell::new(false) };
}

unsafe extern "C" fn offer(asking: *mut v8::ModuleCachingInterface) {
    // SAFETY: V8 passes a live interface for the duration of the callback.
    unsafe { &mut *asking }.set_cached_compiled_module_bytes(&OFFERED.take());
}

/// The module, or `undefined` if V8 refuses code that was made for another CPU or with other flags.
#[op2]
pub fn op_engine_load_code<'s>(
    scope: &mut v8::PinScope<'s, '_>,
    #[buffer] wasm: &[u8],
    #[buffer(copy)] code: Vec<u8>,
) -> v8::Local<'s, v8::Value> {
    // Machine code is trusted, so only the boot may offer any: a snippet could find this op again.
    if HAS_LOADED.replace(true) || code.is_empty() {
        return v8::undefined(scope).into();
    }
    let (mut compilation, loaded) = (
        v8::WasmModuleCompilation::new(),
        Rc::new(RefCell::new(None)),
    );
    OFFERED.set(code);
    compilation.set_has_compiled_module_bytes();
    compilation.on_bytes_received(wasm);
    let slot = loaded.clone();
    compilation.finish(scope, Some(offer), move |isolate, module| {
        *slot.borrow_mut() = module.ok().map(|module| v8::Global::new(isolate, module))
    });
    match loaded.take() {
        Some(module) => v8::Local::new(scope, module).into(),
        None => v8::undefined(scope).into(),
    }
}

// The call of `serialize` rests on facts that no header checks for us. A build in which one may not hold must fail.
#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
compile_error!("how C++ returns a v8::OwnedBuffer has been checked only for Linux on x86-64");

const _: () = assert!(
    v8::MAJOR_VERSION == 15 && v8::MINOR_VERSION == 0,
    "check OwnedBuffer and CompiledWasmModule::Serialize in the new V8's v8-wasm.h, then update this version"
);
const _: () = assert!(
    size_of::<v8::CompiledWasmModule>() == size_of::<*const c_void>(),
    "the v8 crate's CompiledWasmModule must be one pointer to the C++ object"
);
const _: () = assert!(
    size_of::<OwnedBuffer>() == 16,
    "an OwnedBuffer must fill exactly two registers"
);

/// `v8::OwnedBuffer`, which the libc++ that V8 is built with returns in two registers.
#[repr(C)]
struct OwnedBuffer(*const u8, usize);

unsafe extern "C" {
    /// `v8::CompiledWasmModule::Serialize`, for which the v8 crate has no binding.
    #[link_name = "_ZN2v818CompiledWasmModule9SerializeEv"]
    fn serialize(module: *const c_void) -> OwnedBuffer;

    /// The class's constructor, which is never called. Its name spells out the members and Chromium's libc++ (`__Cr`),
    /// so a V8 that was built with another C++ library, and may return an `OwnedBuffer` in memory, does not link.
    #[link_name = "_ZN2v818CompiledWasmModuleC1ENSt4__Cr10shared_ptrINS_8internal4wasm12NativeModuleEEENS1_12basic_stringIcNS1_11char_traitsIcEENS1_9allocatorIcEEEE"]
    fn constructor();
}

fn cpu_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call gets a pointer to a live timespec.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &raw mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// What has been optimised, once the compiler's threads have come to rest. The worker ends soon after.
#[op2]
#[buffer]
pub fn op_engine_save_code(module: v8::Local<v8::WasmModuleObject>) -> Vec<u8> {
    // The buffer is never freed, so this is not for a worker that has booted to run snippets.
    if HAS_LOADED.get() {
        return Vec::new();
    }
    for _ in 0..200 {
        let before = cpu_time();
        std::thread::sleep(Duration::from_millis(50));
        if cpu_time() - before < Duration::from_millis(2) {
            break;
        }
    }
    // This keeps the reference alive, so that the linker has to find the symbol.
    std::hint::black_box(constructor as unsafe extern "C" fn());
    let compiled = module.get_compiled_module();
    // SAFETY: the wrapper is one pointer to the C++ object, which outlives the call.
    unsafe {
        let OwnedBuffer(start, length) = serialize(std::mem::transmute_copy(&compiled));
        if start.is_null() {
            Vec::new()
        } else {
            std::slice::from_raw_parts(start, length).to_vec()
        }
    }
}
