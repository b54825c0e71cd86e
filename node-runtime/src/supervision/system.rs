//! The calls on processes and signals that have no safe form.
#![allow(unsafe_code, reason = "fork, signal masks and code between fork and exec")]

use std::{
    convert::Infallible,
    ffi::{CStr, CString, c_char, c_int, c_void},
    fs::File,
    io,
    mem::MaybeUninit,
    os::{
        fd::{BorrowedFd, FromRawFd},
        unix::process::CommandExt,
    },
    process::Command,
};

use rustix::{
    io::Errno,
    process::{
        Pid, Resource, Rlimit, Signal, chdir, getpid, getppid, getrlimit, set_parent_process_death_signal, setrlimit,
        setsid,
    },
    stdio::{dup2_stderr, dup2_stdin, dup2_stdout},
};

fn signal_set(fill: bool) -> libc::sigset_t {
    let mut set = MaybeUninit::uninit();
    // SAFETY: both functions initialise the whole set, and cannot fail on a valid pointer.
    unsafe {
        if fill {
            libc::sigfillset(set.as_mut_ptr())
        } else {
            libc::sigemptyset(set.as_mut_ptr())
        };
        set.assume_init()
    }
}

fn set_disposition(signal: c_int, disposition: libc::sighandler_t) {
    // SAFETY: the dispositions used here, default and ignore, run no code of ours.
    unsafe { libc::signal(signal, disposition) };
}

fn set_mask(set: &libc::sigset_t) {
    // SAFETY: the set is valid, and the old one is not asked for.
    unsafe { libc::sigprocmask(libc::SIG_SETMASK, set, std::ptr::null_mut()) };
}

/// Makes this process deaf to every signal that can be blocked, and has the kernel reap its children.
///
/// A service manager that signals all of a unit's processes must not end the keepers before their tasks.
pub(super) fn become_nursery() {
    set_mask(&signal_set(true));
    set_disposition(libc::SIGCHLD, libc::SIG_IGN);
}

/// Forks. Returns true in the child, whose standard input is closed. This process must have one thread.
pub(super) fn fork_keeper() -> io::Result<bool> {
    // SAFETY: the nursery never starts a thread, so the child has every lock and allocation in a sound state.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => dup2_stdin(File::open("/dev/null")?).map(|()| true).map_err(Into::into),
        _ => Ok(false),
    }
}

/// A file that becomes readable when a child of this process ends. SIGCHLD must be blocked.
pub(super) fn child_events() -> io::Result<File> {
    set_disposition(libc::SIGCHLD, libc::SIG_DFL);
    let mut set = signal_set(false);
    // SAFETY: the set is valid; and a descriptor that `signalfd` returns is new, so the file is its only owner.
    unsafe {
        libc::sigaddset(&mut set, libc::SIGCHLD);
        match libc::signalfd(-1, &set, libc::SFD_NONBLOCK | libc::SFD_CLOEXEC) {
            -1 => Err(io::Error::last_os_error()),
            descriptor => Ok(File::from_raw_fd(descriptor)),
        }
    }
}

/// Between fork and exec: gives this process a session of its own, and signals and limits as a program expects, and has
/// it die with `parent`. It only makes system calls, and neither allocates nor locks.
fn become_task(parent: Pid, limit: Rlimit) -> rustix::io::Result<()> {
    setsid()?;
    set_parent_process_death_signal(Some(Signal::KILL))?;
    if getppid() != Some(parent) {
        return Err(Errno::PIPE);
    }
    setrlimit(Resource::Nofile, limit)?;
    // Rust ignores SIGPIPE, and a shell the others for a job in the background. Every task would inherit that.
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGPIPE, libc::SIGQUIT, libc::SIGTERM] {
        set_disposition(signal, libc::SIG_DFL);
    }
    set_mask(&signal_set(false));
    Ok(())
}

fn file_limit(open_files: Option<u64>) -> Rlimit {
    Rlimit { current: open_files, ..getrlimit(Resource::Nofile) }
}

/// Has `command` start as a task does, and die with this process.
pub(super) fn as_task(command: &mut Command, open_files: Option<u64>) {
    let (parent, limit) = (getpid(), file_limit(open_files));
    // SAFETY: `become_task` is fit to run between fork and exec.
    unsafe { command.pre_exec(move || Ok(become_task(parent, limit)?)) };
}

/// What a child runs on until it is the program. Only the pages that it uses take memory.
pub(super) struct Stack(Box<[MaybeUninit<u128>]>);

impl Stack {
    /// `execvp` puts a path on it, and for a script without `#!` a copy of the pointers to the arguments.
    pub(super) fn for_arguments(count: usize) -> Self {
        Self(Box::new_uninit_slice((128 << 10) / size_of::<u128>() + count))
    }
}

/// All that the child needs, since it may not allocate.
pub(super) struct Image<'a> {
    /// Each ends with a null pointer; the others are to strings that live for `'a`.
    arguments: Vec<*const c_char>,
    env: Vec<*const c_char>,
    folder: &'a CStr,
    /// None is below 3, since the keeper has its own standard files.
    standard: [BorrowedFd<'a>; 3],
    parent: Pid,
    limit: Rlimit,
    /// Where the child leaves why it has not become the program.
    failure: Option<Errno>,
}

impl<'a> Image<'a> {
    /// The first of the `arguments` is the program, which is looked for on the `PATH` of `env`.
    pub(super) fn new(
        arguments: &'a [CString],
        env: impl IntoIterator<Item = &'a CString>,
        folder: &'a CStr,
        standard: [BorrowedFd<'a>; 3],
        open_files: Option<u64>,
    ) -> Self {
        fn pointers<'a>(strings: impl IntoIterator<Item = &'a CString>) -> Vec<*const c_char> {
            strings.into_iter().map(|string| string.as_ptr()).chain([std::ptr::null()]).collect()
        }
        assert!(!arguments.is_empty(), "a program has a path");
        let (parent, limit) = (getpid(), file_limit(open_files));
        Self { arguments: pointers(arguments), env: pointers(env), folder, standard, parent, limit, failure: None }
    }

    /// Returns only if it fails.
    fn exec(&self) -> rustix::io::Result<Infallible> {
        let [input, output, errors] = self.standard;
        dup2_stdin(input).and_then(|()| dup2_stdout(output)).and_then(|()| dup2_stderr(errors))?;
        chdir(self.folder)?;
        become_task(self.parent, self.limit)?;
        // SAFETY: both lists are as `execvp` wants them, and it uses no heap. `spawn_task` puts `environ` back.
        unsafe {
            environ = self.env.as_ptr();
            libc::execvp(self.arguments[0], self.arguments.as_ptr());
        }
        Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::NOEXEC))
    }
}

unsafe extern "C" {
    static mut environ: *const *const c_char;
}

/// Starts a task's run, as `posix_spawn` would if it could tie a child to its parent. This process must be a keeper.
pub(super) fn spawn_task(mut image: Image<'_>, stack: &mut Stack) -> io::Result<Pid> {
    extern "C" fn child(image: *mut c_void) -> c_int {
        // SAFETY: this is the `image` below, whose owner sleeps until the child has called exec or ended.
        let image = unsafe { &mut *image.cast::<Image<'_>>() };
        image.failure = image.exec().err();
        127
    }
    let (top, flags) = (stack.0.as_mut_ptr_range().end.cast(), libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD);
    // SAFETY: a keeper has one thread, which sleeps while the child uses its memory, on a stack of its own. The child
    // changes only `failure`, `errno` and `environ`. A keeper handles no signal but by Rust's guard against overflows.
    let pid = unsafe {
        let own = environ;
        let pid = libc::clone(child, top, flags, (&raw mut image).cast());
        environ = own;
        pid
    };
    let pid = Pid::from_raw(pid.max(0)).ok_or_else(io::Error::last_os_error)?;
    image.failure.map_or(Ok(pid), |error| Err(error.into()))
}

/// A child that has ended, left unreaped; an error if this process has no children at all.
pub(super) fn ended_child() -> io::Result<Option<Pid>> {
    let mut info = MaybeUninit::<libc::siginfo_t>::zeroed();
    // SAFETY: the pointer is valid, and a zeroed `siginfo_t` is too; `waitid` leaves its pid 0 if no child has ended.
    unsafe {
        if libc::waitid(libc::P_ALL, 0, info.as_mut_ptr(), libc::WEXITED | libc::WNOHANG | libc::WNOWAIT) == -1 {
            return Err(io::Error::last_os_error());
        }
        Ok(Pid::from_raw(info.assume_init().si_pid()))
    }
}
