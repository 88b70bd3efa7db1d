//! The functions that a module imports. Each suspends the module, so that it can be served asynchronously.

use std::fmt;
use std::ops::Range;

use tokio::io::{AsyncWrite, AsyncWriteExt};
use wasmi::errors::{HostError, LinkerError};
use wasmi::{Engine, Linker, StoreLimits};

use super::RunError;
use crate::{Error, File, Weave};

const MAX_OPEN_FILES: usize = 1024;
/// How many of the latest refused opens are remembered.
const MAX_REFUSALS: usize = 10;
/// Most bytes in a path or a mode.
const MAX_STRING: usize = 4096;
/// 0 is a failed open, and C gives 1 and 2 other meanings.
const FIRST_DESCRIPTOR: usize = 3;
/// Bytes fetched at a time for one read.
const PIECE: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub(super) enum Call {
    Open {
        path: u64,
        mode: u64,
    },
    Read {
        descriptor: i32,
        buffer: u64,
        size: u64,
    },
    Close {
        descriptor: i32,
    },
    Output {
        buffer: u64,
        size: u64,
    },
}

impl Call {
    /// The fuel that it takes, so that a module cannot have unbounded work done for it.
    pub(super) fn cost(self, result: i32) -> u64 {
        match self {
            Call::Open { .. } => 10_000,
            Call::Close { .. } => 100,
            Call::Read { .. } | Call::Output { .. } => 100 + result.max(0) as u64 / 64,
        }
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            "an import was called from the start section, or by the outermost function's tail call",
        )
    }
}

impl HostError for Call {}

pub(super) fn linker(engine: &Engine) -> Result<Linker<StoreLimits>, LinkerError> {
    fn suspend(call: Call) -> Result<i32, wasmi::Error> {
        Err(wasmi::Error::host(call))
    }
    let mut linker = Linker::new(engine);
    // Emscripten gives the reference implementation's imports the longer names.
    for prefix in ["weavedrive", "__asyncjs__weavedrive"] {
        let open = |path, mode| suspend(Call::Open { path, mode });
        let read = |descriptor, buffer, size| {
            suspend(Call::Read {
                descriptor,
                buffer,
                size,
            })
        };
        linker.func_wrap("env", &format!("{prefix}_open"), open)?;
        linker.func_wrap("env", &format!("{prefix}_read"), read)?;
        linker.func_wrap("env", &format!("{prefix}_close"), |descriptor| {
            suspend(Call::Close { descriptor })
        })?;
    }
    linker.func_wrap("env", "output", |buffer, size| {
        suspend(Call::Output { buffer, size })
    })?;
    Ok(linker)
}

/// A module's open files, each with its position, and its output.
pub(super) struct Driver<'a, W> {
    weave: &'a Weave,
    files: Vec<Option<(File, u64)>>,
    output: W,
    refusals: &'a mut Vec<String>,
}

impl<'a, W: AsyncWrite + Unpin> Driver<'a, W> {
    pub(super) fn new(weave: &'a Weave, output: W, refusals: &'a mut Vec<String>) -> Self {
        Driver {
            weave,
            files: Vec::new(),
            output,
            refusals,
        }
    }

    pub(super) async fn serve(&mut self, call: Call, memory: &mut [u8]) -> Result<i32, RunError> {
        match call {
            Call::Open { path, mode } => {
                self.open(&string(memory, path)?, &string(memory, mode)?)
                    .await
            }
            Call::Read {
                descriptor,
                buffer,
                size,
            } => {
                let buffer = bounded(memory, buffer, size)?;
                self.read(descriptor, &mut memory[buffer]).await
            }
            Call::Close { descriptor } => Ok(self
                .slot(descriptor)
                .and_then(Option::take)
                .map_or(-1, |_| 0)),
            Call::Output { buffer, size } => {
                let bytes = &memory[bounded(memory, buffer, size)?];
                self.output
                    .write_all(bytes)
                    .await
                    .map_err(RunError::Output)?;
                self.output.flush().await.map_err(RunError::Output)?;
                Ok(bytes.len() as i32)
            }
        }
    }

    /// The lowest free descriptor, or 0 if there is none.
    pub(super) fn adopt(&mut self, file: File) -> i32 {
        let index = self
            .files
            .iter()
            .position(Option::is_none)
            .unwrap_or(self.files.len());
        if index == MAX_OPEN_FILES {
            return 0;
        }
        if index == self.files.len() {
            self.files.push(None);
        }
        self.files[index] = Some((file, 0));
        (index + FIRST_DESCRIPTOR) as i32
    }

    async fn open(&mut self, path: &str, mode: &str) -> Result<i32, RunError> {
        if mode.contains(['w', 'a', '+']) {
            return Ok(self.refuse(path, "its mode writes"));
        }
        match self.weave.open_path(path).await {
            Ok(file) => match self.adopt(file) {
                0 => Ok(self.refuse(path, &format!("{MAX_OPEN_FILES} files are open"))),
                descriptor => Ok(descriptor),
            },
            Err(Error::NotFound(why) | Error::Denied(why)) => Ok(self.refuse(path, &why)),
            // The next run might not meet this failure, so the module must not see it.
            Err(error) => Err(error.into()),
        }
    }

    /// Notes the reason, which the module cannot be told, and returns what a failed open does.
    fn refuse(&mut self, path: &str, why: &str) -> i32 {
        if self.refusals.len() >= MAX_REFUSALS {
            self.refusals.remove(0);
        }
        self.refusals
            .push(format!("the module could not open {path:?}: {why}"));
        0
    }

    /// Fills `buffer` unless the file ends, so that a result never depends on how the data arrived.
    async fn read(&mut self, descriptor: i32, buffer: &mut [u8]) -> Result<i32, RunError> {
        let Some(Some((file, position))) = self.slot(descriptor) else {
            return Ok(-1);
        };
        let start = *position;
        for part in buffer.chunks_mut(PIECE) {
            let bytes = file.read(*position, part.len()).await?;
            part[..bytes.len()].copy_from_slice(&bytes);
            *position += bytes.len() as u64;
        }
        Ok((*position - start) as i32)
    }

    fn slot(&mut self, descriptor: i32) -> Option<&mut Option<(File, u64)>> {
        self.files.get_mut(
            usize::try_from(descriptor)
                .ok()?
                .checked_sub(FIRST_DESCRIPTOR)?,
        )
    }
}

/// A buffer that lies in memory, cut to the size that an `i32` can report.
fn bounded(memory: &[u8], start: u64, size: u64) -> Result<Range<usize>, RunError> {
    if start
        .checked_add(size)
        .is_none_or(|end| end > memory.len() as u64)
    {
        return Err(RunError::Module(format!(
            "it passed {size} bytes at {start:#x}, which is outside its memory"
        )));
    }
    Ok(start as usize..(start + size.min(i32::MAX as u64)) as usize)
}

fn string(memory: &[u8], start: u64) -> Result<String, RunError> {
    let rest = &memory[bounded(memory, start, 0)?.start..];
    let size = rest
        .iter()
        .take(MAX_STRING + 1)
        .position(|&byte| byte == 0)
        .ok_or_else(|| {
            RunError::Module(format!(
                "its string at {start:#x} does not end within its memory and {MAX_STRING} bytes"
            ))
        })?;
    Ok(String::from_utf8_lossy(&rest[..size]).into_owned())
}
