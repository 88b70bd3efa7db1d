//! Prints how a process file or an id list is read: `parse process FILE` or `parse ids FILE`.

use std::error::Error;
use std::process::ExitCode;

use sectorfs_weave::{Process, parse_id_list};

fn parse(arguments: &[String]) -> Result<String, Box<dyn Error>> {
    match arguments {
        [kind, path] if kind == "process" => Ok(format!("{:#?}", Process::parse(&std::fs::read(path)?)?)),
        [kind, path] if kind == "ids" => Ok(format!("{:#?}", parse_id_list(&std::fs::read(path)?)?)),
        _ => Err("usage: parse process|ids FILE".into()),
    }
}

fn main() -> ExitCode {
    match parse(&Vec::from_iter(std::env::args().skip(1))) {
        Ok(parsed) => println!("{parsed}"),
        Err(error) => {
            eprintln!("{error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
