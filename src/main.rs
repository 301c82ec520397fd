//! The `toolplane` command.

fn main() -> std::process::ExitCode {
    toolplane::run_worker_if_requested();
    toolplane::main()
}
