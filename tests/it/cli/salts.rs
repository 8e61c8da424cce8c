//! Each salt comes from a call of its own to the system's generator.

use std::ops::Range;

use super::*;

/// Where the salt is in the message of a request's `Httpsec` header, and in that of a response's.
const REQUEST_SALT: Range<usize> = 27..39;
const RESPONSE_SALT: Range<usize> = 1..13;

/// Takes the place of the C library's `getrandom`, and answers the nth call for a salt with twelve
/// bytes of n.
const COUNTING_GENERATOR: &str = "
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

ssize_t getrandom(void *bytes, size_t len, unsigned flags) {
    static int calls;
    if (len != 12) return syscall(SYS_getrandom, bytes, len, flags);
    memset(bytes, __sync_add_and_fetch(&calls, 1), len);
    return len;
}
";

#[tokio::test]
#[ignore = "needs a C compiler"]
async fn no_salt_comes_from_a_generator_in_the_process() {
    let dir = Scratch::new();
    let source = dir.write("generator.c", COUNTING_GENERATOR);
    let library = dir.path("generator.so");
    run(Command::new("cc").args(["-shared", "-fPIC", "-o", &library, &source])).await;

    let gateway =
        Running::start(gateway(&serve(echo()).await, &["--sealed"]).env("LD_PRELOAD", &library));
    let (seen, mut salts) = tokio::sync::mpsc::unbounded_channel();
    let upstream = gateway.url.clone();
    // It stands between the two commands, and reports the salts of each exchange.
    let eavesdropper =
        axum::Router::new().fallback(async move |mut request: axum::extract::Request| {
            let sent = sealed_message(request.headers()).unwrap();
            *request.uri_mut() = upstream.parse().unwrap();
            let response = send(request.map(Body::new)).await;
            if is_continuation(response.headers()) {
                let received = sealed_message(response.headers()).unwrap();
                seen.send((
                    sent[REQUEST_SALT].to_vec(),
                    received[RESPONSE_SALT].to_vec(),
                ))
                .unwrap();
            }
            response
        });
    let sidecar = Running::start(
        connect(&serve(eavesdropper).await, &["--sealed"]).env("LD_PRELOAD", &library),
    );

    for call in 1..=20 {
        assert_eq!(send(get(&sidecar.url)).await.status(), 200);
        // The requester's first twelve bytes went to its `Httpsec-Route`.
        assert_eq!(
            salts.recv().await.unwrap(),
            (vec![call + 1; 12], vec![call; 12])
        );
    }
}
