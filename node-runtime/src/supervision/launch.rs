//! Starting a run from a keeper, with all that can be prepared made beforehand.
//!
//! `std::process::Command` forks when it has to set anything up. That copies the keeper's page tables only for `exec` to
//! throw them away, which takes longer than the rest of a restart. Here the child borrows the keeper's memory instead.

use std::{
    collections::BTreeMap,
    ffi::{CString, OsStr, OsString},
    io,
    os::{fd::BorrowedFd, unix::ffi::OsStrExt},
};

use rustix::process::Pid;

use super::{
    program::{NOT_INHERITED, Program},
    system::{self, Image, Stack},
};

/// A program in the form that the kernel takes.
pub(super) struct Launcher {
    /// The first is the program's path.
    arguments: Vec<CString>,
    env: Vec<CString>,
    folder: CString,
    open_files: Option<u64>,
    stack: Stack,
}

fn text(parts: &[&OsStr]) -> io::Result<CString> {
    Ok(CString::new(Vec::from_iter(parts.iter().map(|part| part.as_bytes())).join(&b'='))?)
}

impl Launcher {
    pub(super) fn new(program: &Program, open_files: Option<u64>) -> io::Result<Self> {
        let mut env = BTreeMap::<OsString, OsString>::from_iter(std::env::vars_os());
        env.retain(|name, _| NOT_INHERITED.iter().all(|own| name != own));
        env.extend(program.env.iter().map(|(name, value)| (name.into(), value.into())));
        let arguments = [program.path.as_os_str()].into_iter().chain(program.arguments.iter().map(OsStr::new));
        Ok(Self {
            arguments: arguments.map(|argument| text(&[argument])).collect::<io::Result<_>>()?,
            env: env.iter().map(|(name, value)| text(&[name, value])).collect::<io::Result<_>>()?,
            folder: text(&[program.folder.as_os_str()])?,
            open_files,
            stack: Stack::for_arguments(program.arguments.len()),
        })
    }

    /// Starts it with the run's own `variables`, and `standard` as its input, output and errors.
    pub(super) fn launch(&mut self, variables: &[(String, String)], standard: [BorrowedFd<'_>; 3]) -> io::Result<Pid> {
        let own = variables.iter().map(|(name, value)| text(&[name.as_ref(), value.as_ref()]));
        let own = own.collect::<io::Result<Vec<_>>>()?;
        let is_replaced = |entry: &CString| {
            let after = |name: &String| entry.as_bytes().strip_prefix(name.as_bytes());
            variables.iter().any(|(name, _)| after(name).is_some_and(|rest| rest.starts_with(b"=")))
        };
        let env = self.env.iter().filter(|entry| !is_replaced(entry)).chain(&own);
        let image = Image::new(&self.arguments, env, &self.folder, standard, self.open_files);
        system::spawn_task(image, &mut self.stack)
    }
}
