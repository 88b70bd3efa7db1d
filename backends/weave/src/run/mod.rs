//! Runs a WASM64 module against the WeaveDrive ABI. The module sees no clock and no randomness, and no
//! failure that a second run might not meet.

mod abi;

use std::fmt::Display;
use std::io;

use tokio::io::AsyncWrite;
use wasmi::{
    CompilationMode, Engine, Func, Instance, Memory, Module, ResumableCall, Store, StoreLimits,
    StoreLimitsBuilder, TrapCode, Val, ValType,
};

use self::abi::{Call, Driver};
use crate::file::Source;
use crate::process::Boot;
use crate::{Error, File, Folder, Verified, Weave};

/// Fuel burnt between two chances for the run to be cancelled.
const SLICE: u64 = 10_000_000;
/// Most fuel for the start section, which cannot be suspended.
const START_FUEL: u64 = 100_000_000;
/// Most bytes in a module.
pub const MAX_MODULE: usize = 256 << 20;
const MAX_TABLES: usize = 16;
const MAX_TABLE_ELEMENTS: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct RunLimits {
    /// Most bytes of linear memory.
    pub memory: usize,
    /// Roughly, most instructions.
    pub fuel: u64,
}

impl Default for RunLimits {
    fn default() -> RunLimits {
        RunLimits {
            memory: 1 << 30,
            fuel: 10_000_000_000,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum RunError {
    /// It is malformed, trapped, or broke a limit.
    #[error("the module failed: {0}")]
    Module(String),
    #[error("the module ran out of fuel")]
    OutOfFuel,
    #[error("cannot write the module's output: {0}")]
    Output(io::Error),
    #[error(transparent)]
    Drive(#[from] Error),
}

impl RunError {
    /// 75 (`EX_TEMPFAIL`) for a HALT that timed out, else 1.
    pub fn exit_status(&self) -> u8 {
        if matches!(self, RunError::Drive(Error::Halted(_))) {
            75
        } else {
            1
        }
    }
}

impl From<wasmi::Error> for RunError {
    fn from(error: wasmi::Error) -> RunError {
        if error.as_trap_code() == Some(TrapCode::OutOfFuel) {
            RunError::OutOfFuel
        } else {
            faulty(error)
        }
    }
}

fn faulty(why: impl Display) -> RunError {
    RunError::Module(why.to_string())
}

impl Weave {
    /// Runs `module`, which is binary or text: its `boot` if the process has an On-Boot script, and then
    /// its `_start` or `main`. Returns what that returned, or 0. `refusals` gets the reasons for the last
    /// few opens that failed.
    pub async fn run(
        &self,
        module: &[u8],
        limits: RunLimits,
        output: impl AsyncWrite + Unpin,
        refusals: &mut Vec<String>,
    ) -> Result<i32, RunError> {
        let mut machine = Machine::new(module, limits)?;
        let mut driver = Driver::new(self, output, refusals);
        let entry = machine
            .function("_start")
            .or_else(|| machine.function("main"));
        let entry = entry.ok_or_else(|| faulty("it exports neither `_start` nor `main`"))?;

        if let Some(boot) = self
            .0
            .rules
            .as_ref()
            .and_then(|rules| rules.process.boot.as_ref())
        {
            let function = machine.function("boot");
            let function = function
                .ok_or_else(|| faulty("the process has On-Boot, but it does not export `boot`"))?;
            let script = self.boot_script(boot).await?;
            let size = Val::I64(script.size() as i64);
            let arguments = [Val::I32(driver.adopt(script)), size];
            match machine.call(function, &arguments, &mut driver).await? {
                0 => {}
                status => return Ok(status),
            }
        }
        // C's `main` takes a count of arguments and a pointer to them.
        let zeros: Vec<_> = entry
            .ty(&machine.store)
            .params()
            .iter()
            .copied()
            .map(Val::default_for_ty)
            .collect();
        machine.call(entry, &zeros, &mut driver).await
    }

    async fn boot_script(&self, boot: &Boot) -> Result<File, Error> {
        match boot {
            Boot::Item(id) => self.open(Folder::Data, &id.to_string()).await,
            Boot::Script(script) => Ok(File {
                shared: self.0.clone(),
                path: "On-Boot".to_owned(),
                verified: Verified::No,
                source: Source::Memory(script.clone()),
            }),
        }
    }
}

struct Machine {
    store: Store<StoreLimits>,
    instance: Instance,
    memory: Memory,
    /// Fuel that the store has not been given yet.
    reserve: u64,
}

impl Machine {
    fn new(module: &[u8], limits: RunLimits) -> Result<Machine, RunError> {
        if module.len() > MAX_MODULE {
            return Err(faulty(format!("it is over {} MiB", MAX_MODULE >> 20)));
        }
        let mut config = wasmi::Config::default();
        config
            .consume_fuel(true)
            .compilation_mode(CompilationMode::Eager);
        let engine = Engine::new(&config);
        let module = Module::new(&engine, module)?;
        let bounds = StoreLimitsBuilder::new()
            .memories(1)
            .memory_size(limits.memory);
        let mut store = Store::new(
            &engine,
            bounds
                .tables(MAX_TABLES)
                .table_elements(MAX_TABLE_ELEMENTS)
                .build(),
        );
        store.limiter(|bounds| bounds);
        let first = limits.fuel.min(START_FUEL);
        store.set_fuel(first)?;
        let instance = abi::linker(&engine)
            .map_err(faulty)?
            .instantiate_and_start(&mut store, &module)?;
        let memory = instance
            .get_memory(&store, "memory")
            .filter(|memory| memory.ty(&store).is_64());
        let memory =
            memory.ok_or_else(|| faulty("it exports no 64-bit `memory`; build it for wasm64"))?;
        Ok(Machine {
            store,
            instance,
            memory,
            reserve: limits.fuel - first,
        })
    }

    fn function(&self, name: &str) -> Option<Func> {
        self.instance.get_func(&self.store, name)
    }

    /// Takes `spent` from the fuel that is left, and gives the store a slice of at least `needed`.
    fn refuel(&mut self, spent: u64, needed: u64) -> Result<(), RunError> {
        let left = (self.reserve + self.store.get_fuel()?).checked_sub(spent);
        let left = left
            .filter(|&left| left >= needed)
            .ok_or(RunError::OutOfFuel)?;
        let slice = left.min(SLICE.max(needed));
        self.reserve = left - slice;
        Ok(self.store.set_fuel(slice)?)
    }

    async fn call<W>(
        &mut self,
        function: Func,
        arguments: &[Val],
        driver: &mut Driver<'_, W>,
    ) -> Result<i32, RunError>
    where
        W: AsyncWrite + Unpin,
    {
        let mut results = match function.ty(&self.store).results() {
            [] => Vec::new(),
            [ValType::I32] => vec![Val::I32(0)],
            _ => return Err(faulty("its entry points must return an i32 or nothing")),
        };
        let mut state = function.call_resumable(&mut self.store, arguments, &mut results)?;
        loop {
            tokio::task::yield_now().await;
            state = match state {
                ResumableCall::Finished => {
                    return Ok(results.first().and_then(Val::i32).unwrap_or(0));
                }
                ResumableCall::OutOfFuel(paused) => {
                    self.refuel(0, paused.required_fuel())?;
                    paused.resume(&mut self.store, &mut results)?
                }
                ResumableCall::HostTrap(paused) => {
                    let call = paused.host_error().downcast_ref::<Call>().copied();
                    let call = call.ok_or_else(|| faulty(paused.host_error()))?;
                    let result = driver
                        .serve(call, self.memory.data_mut(&mut self.store))
                        .await?;
                    self.refuel(call.cost(result), 0)?;
                    paused.resume(&mut self.store, &[Val::I32(result)], &mut results)?
                }
            };
        }
    }
}
