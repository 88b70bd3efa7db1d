//! The `sectorfs` command: arguments, the control socket, the desktop and printing. Storage is the
//! job of `sectorfs-library`.

mod cli;
mod commands;
mod control;
mod desktop;
mod log;
mod passphrase;
mod pipe;
mod requests;
mod terminal;
mod xdg;

use std::process::ExitCode;

/// glibc gives each thread a heap of its own, and each keeps what it frees. Buffers here are large and pass
/// between threads, so one heap halves the peak, and can be trimmed when a mount is idle.
#[allow(unsafe_code)]
fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and no other thread has been started.
    unsafe {
        nix::libc::mallopt(nix::libc::M_ARENA_MAX, 1);
    }
}

fn main() -> ExitCode {
    share_one_heap();
    let cli = cli::parse();
    if let cli::Command::Host(cli::Host::Serve(arguments)) = &cli.command
        && let Some((name, value)) = commands::sealing_environment(arguments)
    {
        #[allow(unsafe_code)]
        // SAFETY: no other thread has been started, so nothing reads the environment meanwhile.
        unsafe {
            std::env::set_var(name, value);
        }
    }
    log::start();
    // A host's commit blocks its thread, so even one core needs a second.
    let threads = std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 16));
    let result = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .enable_all()
        .build();
    let result = result.map_err(anyhow::Error::from).and_then(|runtime| {
        let result = runtime.block_on(commands::run(cli));
        // Everything has been committed or reported. What still runs is not worth waiting for.
        runtime.shutdown_background();
        result
    });
    result.unwrap_or_else(|error| {
        terminal::note(&format!("sectorfs: {error:#}"));
        ExitCode::FAILURE
    })
}
