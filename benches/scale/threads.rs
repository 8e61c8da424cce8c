//! What a second thread gains.

use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer};

use crate::Rows;
use crate::common::exchange::{client, exchange, sealed_client, sealed_server, server, stack};
use crate::common::gcm;
use crate::common::race::{Clock, Contender, race};

type Worker = Box<dyn FnMut(u64) + Send>;

pub(crate) fn run() -> Rows {
    let standard = server();
    let sealed = sealed_server();
    let shared = sealed_client();
    let [
        gcm_one,
        gcm_two,
        one,
        apart,
        together,
        standard_one,
        standard_two,
    ] = race(
        Clock::Wall,
        [
            ("AES-GCM of 16 KiB, both ways", on_threads(1, ciphering)),
            ("on two threads", on_threads(2, ciphering)),
            (
                "sealed",
                on_threads(1, || calling(sealed_client(), &sealed)),
            ),
            (
                "on two threads, with a client each",
                on_threads(2, || calling(sealed_client(), &sealed)),
            ),
            (
                "on two threads, with one client and token",
                on_threads(2, || calling(shared.clone(), &sealed)),
            ),
            (
                "HTTPsec/1.0",
                on_threads(1, || calling(client(), &standard)),
            ),
            (
                "on two threads, with a client each",
                on_threads(2, || calling(client(), &standard)),
            ),
        ],
    );
    let gain = gcm_one.over(&gcm_two);
    vec![
        ("gcm_two_threads_vs_one", gain),
        ("sealed_two_threads_vs_gcm", one.over(&apart) / gain),
        (
            "sealed_shared_two_threads_vs_gcm",
            one.over(&together) / gain,
        ),
        ("two_threads_vs_one", standard_one.over(&standard_two)),
    ]
}

fn ciphering() -> Worker {
    let mut once = gcm::bulk(1);
    Box::new(move |count| (0..count).for_each(|_| once()))
}

fn calling(client: HttpsecClientLayer, server: &HttpsecServerLayer) -> Worker {
    let runtime = crate::common::runtime();
    let mut stack = stack(client, server.clone());
    Box::new(move |count| {
        runtime.block_on(async {
            for _ in 0..count {
                exchange(&mut stack).await;
            }
        })
    })
}

fn on_threads(threads: u64, worker: impl Fn() -> Worker) -> Contender {
    let mut workers: Vec<_> = (0..threads).map(|_| worker()).collect();
    Box::new(move |count| {
        std::thread::scope(|scope| {
            workers
                .iter_mut()
                .for_each(|worker| _ = scope.spawn(move || worker(count / threads)))
        })
    })
}
