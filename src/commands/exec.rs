//! The command's half of `exec`: reads the program and the files that it names.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use sectorfs_library::internal::read_text;
use sectorfs_mdm::{Class, MAX_PROGRAM_DATA, SECTOR, notation};

use crate::cli::Exec;
use crate::requests::{Inputs, Request};

pub(super) fn request(arguments: &Exec) -> Result<Request> {
    let (name, limit) = (
        arguments.file.display().to_string(),
        2 * MAX_PROGRAM_DATA + (1 << 20),
    );
    let program = match name.as_str() {
        "-" => read_text(std::io::stdin(), "the program", limit)?,
        _ => read_text(
            File::open(&arguments.file).with_context(|| format!("cannot read {name}"))?,
            &name,
            limit,
        )?,
    };
    let mut files = BTreeMap::new();
    let load = |path: &str| {
        let data = read_data(path, &arguments.file)
            .map_err(|error| format!("cannot read {path}: {error}"))?;
        files.insert(path.to_owned(), hex::encode(&data));
        Ok(data)
    };
    let parsed = notation::parse(
        &program,
        &mut Inputs {
            contract: arguments.contract,
            load,
        },
    );
    parsed.map_err(|error| anyhow!("{}: {name}: {error}", Class::Invalid))?;
    Ok(Request::Exec {
        contract: arguments.contract.map(|id| id.to_string()),
        program,
        files,
        json: arguments.report.json,
    })
}

/// Looks in the current folder, and then beside the program.
fn read_data(path: &str, program: &Path) -> std::io::Result<Bytes> {
    let mut data = Vec::new();
    File::open(path)
        .or_else(|_| File::open(program.with_file_name(path)))?
        .take(SECTOR + 1)
        .read_to_end(&mut data)?;
    if data.len() as u64 > SECTOR {
        return Err(std::io::Error::other(
            "it is larger than a sector, which is the most that one Write takes",
        ));
    }
    Ok(data.into())
}
