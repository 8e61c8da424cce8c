//! The threads that the command runs on.

use std::future::pending;
use std::io;

use tokio::runtime::{Builder, Runtime};

/// Runs `main` on this thread, and its tasks on others, so that open connections are still served
/// while `main` blocks on a file.
pub(crate) fn block_on<T>(main: impl Future<Output = T>) -> io::Result<T> {
    let runtime = Runtime::new()?;
    if runtime.metrics().num_workers() > 1 {
        let output = runtime.block_on(main);
        // A read of standard input cannot be cancelled, and would hold up the exit.
        runtime.shutdown_background();
        return Ok(output);
    }

    // With one worker, work stealing gains nothing, and a request takes less CPU under the
    // current-thread scheduler. That scheduler gets a thread of its own to run the tasks on.
    drop(runtime);
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name("worker".into())
        .spawn(move || runtime.block_on(pending::<()>()))?;
    Ok(handle.block_on(main))
}
