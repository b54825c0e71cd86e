//! The functions of `sdk/include/rcode.h`, which documents them and what their callers must uphold.
#![allow(unsafe_code, reason = "symbols and pointers of C")]

use std::{
    cell::RefCell,
    ffi::{CStr, CString, c_char, c_int},
    ptr,
    sync::OnceLock,
    time::Duration,
};

use rcode_sdk::{Address, Error, ErrorKind, MessageKind, Request, Task};

const NOTHING: c_int = 1;

#[repr(C)]
struct Buffer {
    data: *mut u8,
    len: usize,
    from: i64,
    kind: c_int,
    number: u64,
}

impl Buffer {
    const EMPTY: Self = Self { data: ptr::null_mut(), len: 0, from: -1, kind: MessageKind::Other as c_int, number: 0 };

    /// With a NUL after the bytes, so that text can be used as it is.
    fn of(mut bytes: Vec<u8>) -> Self {
        let len = bytes.len();
        bytes.push(0);
        Self { data: Box::into_raw(bytes.into_boxed_slice()).cast(), len, ..Self::EMPTY }
    }
}

thread_local! {
    static LAST: RefCell<(CString, Vec<u32>)> = RefCell::default();
}

/// Runs a call on the process's one task, and turns a failure into its negative kind.
fn run(call: impl FnOnce(&Task) -> Result<c_int, Error>) -> c_int {
    static TASK: OnceLock<Task> = OnceLock::new();
    let task = TASK.get().map_or_else(|| Task::connect().map(|task| TASK.get_or_init(|| task)), Ok);
    task.and_then(call).unwrap_or_else(|error| {
        let text = CString::new(error.to_string().replace('\0', " ")).unwrap_or_default();
        let _ = LAST.try_with(|last| last.replace((text, error.missing().to_vec())));
        -(error.kind() as c_int)
    })
}

fn done(call: impl FnOnce(&Task) -> Result<(), Error>) -> c_int {
    run(|task| call(task).map(|()| 0))
}

/// # Safety
/// `out` is null, or may be written.
unsafe fn filling(out: *mut Buffer, call: impl FnOnce(&Task) -> Result<Option<Buffer>, Error>) -> c_int {
    // SAFETY: the caller vouches for a pointer that is not null.
    let put = |buffer| (!out.is_null()).then(|| unsafe { out.write(buffer) }).ok_or_else(null);
    let cleared = put(Buffer::EMPTY);
    run(|task| cleared.and_then(|()| call(task)?.map_or(Ok(NOTHING), |buffer| put(buffer).map(|()| 0))))
}

fn null() -> Error {
    Error::new(ErrorKind::Invalid, "a pointer is NULL")
}

/// # Safety
/// `data` is null, or points at `len` bytes.
unsafe fn bytes<'a>(data: *const u8, len: usize) -> Result<&'a [u8], Error> {
    match (len, data.is_null()) {
        (0, _) => Ok(&[]),
        (_, true) => Err(null()),
        // SAFETY: the caller vouches for them.
        _ => Ok(unsafe { std::slice::from_raw_parts(data, len) }),
    }
}

/// # Safety
/// `key` is null, or a C string.
unsafe fn text<'a>(key: *const c_char) -> Result<&'a str, Error> {
    // SAFETY: the caller vouches for a pointer that is not null.
    let key = (!key.is_null()).then(|| unsafe { CStr::from_ptr(key) }).ok_or_else(null)?;
    key.to_str().map_err(|_| Error::new(ErrorKind::Invalid, "a key must be UTF-8"))
}

#[unsafe(no_mangle)]
extern "C" fn rcode_heartbeat() -> c_int {
    done(Task::heartbeat)
}

#[unsafe(no_mangle)]
extern "C" fn rcode_heartbeat_to(watchdog: u32) -> c_int {
    done(|task| task.heartbeat_to(watchdog))
}

#[unsafe(no_mangle)]
extern "C" fn rcode_heartbeat_group(group: u32) -> c_int {
    done(|task| task.heartbeat_to(Address::Group(group)))
}

#[unsafe(no_mangle)]
extern "C" fn rcode_phase(phase: i64) -> c_int {
    done(|task| task.phase(phase))
}

#[unsafe(no_mangle)]
extern "C" fn rcode_error(code: i64) -> c_int {
    done(|task| task.error(code))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rcode_send(to: u32, data: *const u8, len: usize) -> c_int {
    // SAFETY: the header asks for `len` bytes at `data`.
    done(|task| task.send(to, unsafe { bytes(data, len) }?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rcode_multicast(group: u32, data: *const u8, len: usize) -> c_int {
    // SAFETY: the header asks for `len` bytes at `data`.
    done(|task| task.send(Address::Group(group), unsafe { bytes(data, len) }?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rcode_receive(from: i64, timeout_ms: i64, out: *mut Buffer) -> c_int {
    let receive = |task: &Task| {
        let from = (from >= 0).then(|| from.try_into()).transpose();
        let from = from.map_err(|_| Error::new(ErrorKind::Invalid, "no task has so high a number"))?;
        Ok(task.receive(from, timeout_ms.try_into().ok().map(Duration::from_millis))?.map(|message| Buffer {
            from: message.from.map_or(-1, i64::from),
            kind: message.kind as c_int,
            ..Buffer::of(message.body)
        }))
    };
    // SAFETY: the header asks for a buffer at `out`.
    unsafe { filling(out, receive) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rcode_call(to: u32, data: *const u8, len: usize, out: *mut Buffer) -> c_int {
    // SAFETY: the header asks for `len` bytes at `data`, and a buffer at `out`.
    unsafe { filling(out, |task| Ok(Some(Buffer::of(task.call(to, bytes(data, len)?)?)))) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rcode_request(out: *mut Buffer) -> c_int {
    let next = |task: &Task| {
        task.request().map(|request| Some(Buffer { number: request.number(), ..Buffer::of(request.body) }))
    };
    // SAFETY: the header asks for a buffer at `out`.
    unsafe { filling(out, next) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rcode_answer(request: *const Buffer, data: *const u8, len: usize) -> c_int {
    // SAFETY: the header asks for a buffer that `rcode_request` has filled, and `len` bytes at `data`.
    let (request, answer) = unsafe { (request.as_ref(), bytes(data, len)) };
    done(|task| task.answer(Request::numbered(request.ok_or_else(null)?.number), answer?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rcode_write(memory: u32, key: *const c_char, data: *const u8, len: usize) -> c_int {
    // SAFETY: the header asks for a string at `key`, and `len` bytes at `data`.
    let (key, value) = unsafe { (text(key), bytes(data, len)) };
    run(|task| task.write(memory, key?, value?).map(|left| left.try_into().unwrap_or(c_int::MAX)))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rcode_read(memory: u32, key: *const c_char, out: *mut Buffer) -> c_int {
    // SAFETY: the header asks for a string at `key`, and a buffer at `out`.
    unsafe { filling(out, |task| Ok(task.read(memory, text(key)?)?.map(Buffer::of))) }
}

#[unsafe(no_mangle)]
extern "C" fn rcode_barrier(barrier: u32) -> c_int {
    done(|task| task.barrier(barrier))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rcode_free(buffer: *mut Buffer) {
    // SAFETY: the header asks for a buffer as this library filled it, so `data` is null or from `Buffer::of`.
    unsafe {
        if let Some(old) = buffer.as_mut().map(|buffer| std::mem::replace(buffer, Buffer::EMPTY))
            && !old.data.is_null()
        {
            drop(Box::from_raw(ptr::slice_from_raw_parts_mut(old.data, old.len + 1)));
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn rcode_last_error() -> *const c_char {
    LAST.try_with(|last| last.borrow().0.as_ptr()).unwrap_or(c"".as_ptr())
}

#[unsafe(no_mangle)]
extern "C" fn rcode_missing(index: usize) -> i64 {
    LAST.try_with(|last| last.borrow().1.get(index).copied()).ok().flatten().map_or(-1, i64::from)
}
