//! Threads, cancellation and progress.
//!
//! A job runs in a pool of its own while the caller watches for interrupts. Rayon's global pool is
//! never used, because it hangs in a forked child.

use std::any::Any;
use std::cell::{Cell, OnceCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use faer::Par;
use rayon::prelude::*;

use crate::{Error, Result, bail, error};

/// Below this many operations, waking another thread costs more than it saves.
const PARALLEL_WORK: f64 = 4e5;
const WATCH_INTERVAL: Duration = Duration::from_millis(40);

#[derive(Default)]
struct Signals {
    cancelled: AtomicBool,
    progress: AtomicUsize,
}

struct Pool {
    workers: rayon::ThreadPool,
    signals: Arc<Signals>,
    process: u32,
}

static IDLE: Mutex<Vec<Pool>> = Mutex::new(Vec::new());

thread_local! {
    static SIGNALS: OnceCell<Arc<Signals>> = const { OnceCell::new() };
    static SEQUENTIAL: Cell<bool> = const { Cell::new(false) };
}

fn acquire(threads: usize) -> Result<Pool> {
    let process = std::process::id();
    // `try_lock`, since a fork may have copied the lock while another thread held it.
    if let Ok(mut idle) = IDLE.try_lock() {
        let fits = |pool: &Pool| pool.process == process && pool.workers.current_num_threads() == threads;
        if let Some(index) = idle.iter().position(fits) {
            return Ok(idle.swap_remove(index));
        }
    }
    let signals = Arc::new(Signals::default());
    let shared = signals.clone();
    let workers = rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .stack_size(16 << 20)
        .start_handler(move |_| SIGNALS.with(|slot| drop(slot.set(shared.clone()))))
        .build()
        .map_err(|cause| error!(Internal, "could not start {threads} threads: {cause}"))?;
    Ok(Pool { workers, signals, process })
}

fn from_panic(payload: Box<dyn Any + Send>) -> Error {
    let text = payload.downcast_ref::<&str>().copied().or(payload.downcast_ref::<String>().map(|s| &**s));
    error!(
        Internal,
        "internal error: {}. This is a bug in pacm; please report it.",
        text.unwrap_or("unknown")
    )
}

/// Runs a short job on the calling thread, turning a panic into an error.
pub fn run_inline<T>(job: impl FnOnce() -> Result<T>) -> Result<T> {
    // faer's operators would otherwise reach for rayon's global pool.
    faer::set_global_parallelism(Par::Seq);
    catch_unwind(AssertUnwindSafe(job)).unwrap_or_else(|payload| Err(from_panic(payload)))
}

/// Runs a job on `threads` threads. `watch` is called on the calling thread with the progress so
/// far, and cancels the job by returning false.
pub fn run<T: Send>(
    threads: usize,
    mut watch: impl FnMut(usize) -> bool,
    job: impl FnOnce() -> Result<T> + Send,
) -> Result<T> {
    let pool = acquire(threads.max(1))?;
    pool.signals.cancelled.store(false, Relaxed);
    pool.signals.progress.store(0, Relaxed);
    let (sender, receiver) = channel();
    let outcome = pool.workers.in_place_scope(|scope| {
        scope.spawn(move |_| drop(sender.send(run_inline(job))));
        loop {
            match receiver.recv_timeout(WATCH_INTERVAL) {
                Ok(outcome) => break outcome,
                Err(RecvTimeoutError::Disconnected) => bail!(Internal, "a worker thread was lost"),
                Err(RecvTimeoutError::Timeout) => {
                    if !pool.signals.cancelled.load(Relaxed) && !watch(pool.signals.progress.load(Relaxed)) {
                        pool.signals.cancelled.store(true, Relaxed);
                    }
                }
            }
        }
    });
    if let Ok(mut idle) = IDLE.try_lock() {
        idle.push(pool);
    }
    outcome
}

/// Fails if the job has been cancelled. Long loops call this.
pub fn checkpoint() -> Result<()> {
    if SIGNALS.with(|slot| slot.get().is_some_and(|signals| signals.cancelled.load(Relaxed))) {
        bail!(Cancelled, "interrupted");
    }
    Ok(())
}

/// Counts one unit of progress.
pub fn advance() {
    SIGNALS.with(|slot| slot.get().map(|signals| signals.progress.fetch_add(1, Relaxed)));
}

/// Runs `job` without nested parallelism, so that its result cannot depend on the thread count.
pub fn sequentially<T>(job: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            SEQUENTIAL.set(self.0);
        }
    }
    let _restore = Restore(SEQUENTIAL.replace(true));
    job()
}

/// The number of threads worth using for `work` operations.
pub fn threads_for(work: f64) -> usize {
    let in_pool = work >= PARALLEL_WORK && !SEQUENTIAL.get() && SIGNALS.with(|slot| slot.get().is_some());
    if in_pool { rayon::current_num_threads() } else { 1 }
}

/// faer's parallelism for a dense kernel of `flops` operations.
pub fn par(flops: f64) -> Par {
    match threads_for(flops / 50.0) {
        1 => Par::Seq,
        threads => Par::rayon(threads),
    }
}

/// Maps over `items` in order, on several threads if the total `work` warrants it.
pub fn map_each<I: Send, T: Send>(
    items: Vec<I>,
    work: f64,
    task: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let guarded = |item| checkpoint().and_then(|()| task(item));
    if threads_for(work) > 1 {
        items.into_par_iter().map(guarded).collect()
    } else {
        items.into_iter().map(guarded).collect()
    }
}

/// Runs every task to its end, even in a cancelled job. Threads take them in order.
pub fn for_each<I: Send>(items: Vec<I>, work: f64, task: impl Fn(I) + Sync) {
    if threads_for(work) > 1 {
        items.into_iter().par_bridge().for_each(&task);
    } else {
        items.into_iter().for_each(task);
    }
}

/// Runs two jobs, side by side if `work` warrants it.
pub fn join<A: Send, B: Send>(
    work: f64,
    a: impl FnOnce() -> A + Send,
    b: impl FnOnce() -> B + Send,
) -> (A, B) {
    if threads_for(work) > 1 { rayon::join(a, b) } else { (a(), b()) }
}

/// [`map_each`] over `0..count`.
pub fn map<T: Send>(count: usize, work: f64, task: impl Fn(usize) -> Result<T> + Sync) -> Result<Vec<T>> {
    map_each((0..count).collect(), work, task)
}

/// Splits `0..count` into consecutive ranges of at most `size`.
pub fn ranges(count: usize, size: usize) -> Vec<std::ops::Range<usize>> {
    let size = size.max(1);
    (0..count).step_by(size).map(|start| start..count.min(start + size)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ErrorKind;

    #[test]
    fn the_watcher_cancels_a_job() {
        let endless = || -> Result<()> {
            loop {
                checkpoint()?;
            }
        };
        assert_eq!(run(2, |_| false, endless).unwrap_err().kind, ErrorKind::Cancelled);
        assert_eq!(run(2, |_| true, || map(3, 1e9, Ok)).unwrap(), [0, 1, 2]);
    }

    #[test]
    fn a_panic_becomes_an_error() {
        let outcome = run(2, |_| true, || -> Result<()> { panic!("boom") });
        assert!(outcome.unwrap_err().message.contains("boom"));
    }
}
