//! The servers with one worker thread and with several, for which the command picks different
//! schedulers.

use std::fs;

use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe::OpenOptions;

use super::*;

#[tokio::test]
async fn a_reload_that_blocks_on_a_file_holds_up_no_open_connection() {
    for workers in ["1", "2"] {
        let dir = Scratch::new();
        let trust = dir.path("bob.crt");
        let application = serve(echo()).await;
        fs::copy(vector("bob.crt"), &trust).unwrap();
        let mut command = httpsec(&[
            "gateway",
            "--sealed",
            "--listen",
            "127.0.0.1:0",
            "--upstream",
            &application,
        ]);
        command
            .args([
                "--key",
                &vector("alice.key"),
                "--cert",
                &vector("alice.crt"),
                "--trust",
            ])
            .arg(&trust);
        let mut gateway = Running::start(command.env("TOKIO_WORKER_THREADS", workers));
        let mut sidecar = Running::start(
            connect(&gateway.url, &["--sealed"]).env("TOKIO_WORKER_THREADS", workers),
        );
        // With no body, each connection is free again before its response is seen.
        let status = async || {
            let request = http::Request::head(&sidecar.url).body(Body::empty());
            send(request.unwrap()).await.status()
        };
        assert_eq!(status().await, 200);

        fs::remove_file(&trust).unwrap();
        output_of(Command::new("mkfifo").arg(&trust));
        gateway.process.signal("HUP");
        // The pipe opens for writing only once the reload is blocked on reading it.
        let mut pipe = None;
        eventually(async || {
            pipe = OpenOptions::new().open_sender(&trust).ok();
            pipe.is_some()
        })
        .await;
        assert_eq!(status().await, 200);

        pipe.unwrap()
            .write_all(&fs::read(vector("bob.crt")).unwrap())
            .await
            .unwrap();
        sidecar.stop().await;
        gateway.stop().await;
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn only_a_lone_worker_has_the_single_threaded_scheduler() {
    for (workers, expected) in [("1", 1), ("2", 0)] {
        let gateway =
            Running::start(gateway(&serve(echo()).await, &[]).env("TOKIO_WORKER_THREADS", workers));
        // A thread gets its name only when it runs, and answering a request makes sure that it has.
        assert_eq!(send(post(&gateway.url, "")).await.status(), 401);
        let threads = fs::read_dir(format!("/proc/{}/task", gateway.process.0.id())).unwrap();
        let names =
            threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("comm")).ok());
        assert_eq!(names.filter(|name| name == "worker\n").count(), expected);
    }
}
