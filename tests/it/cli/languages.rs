//! Programs that are not in Rust, through `connect` and `gateway`.

use std::path::Path;

use super::*;

/// curl, with no configuration file and no proxy.
fn curl(arguments: &[&str]) -> Command {
    let mut command = Command::new("curl");
    command
        .args(["-q", "-sS", "--noproxy", "*", "--max-time", "20"])
        .args(arguments);
    command
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curl_calls_through_both() {
    let dir = Scratch::new();
    let redirect = async |headers: http::HeaderMap| {
        let host = headers["host"].to_str().unwrap();
        axum::response::Redirect::temporary(&format!("http://{host}/new"))
    };
    let application = mirror().route("/old", axum::routing::any(redirect));
    let application = serve(application).await;
    let upload = dir.write("upload", "pears ".repeat(200_000));
    for protocol in PROTOCOLS {
        let (sidecar, gateway) = pair(&application, protocol, &[]);
        assert_has(
            run(&mut curl(&["--http1.0", &sidecar.url])).await,
            "use HTTP/1.1",
        );
        for version in ["--http1.1", "--http2", "--http2-prior-knowledge"] {
            let seen = run(&mut curl(&[
                version,
                "-T",
                &upload,
                &format!("{}/a?b", sidecar.url),
            ]))
            .await;
            assert!(seen.starts_with("/a?b\n"), "{version}");
            assert_eq!(seen.matches("pears ").count(), 200_000, "{version}");
            assert_has(seen, &format!("httpsec-peer-id: {BOB}\n"));
        }
        let followed = run(&mut curl(&["-L", &format!("{}/old", sidecar.url)])).await;
        assert!(followed.starts_with("/new\n"), "{followed}");
        assert!(followed.contains(BOB), "{followed}");
        assert_has(run(&mut curl(&["-I", &sidecar.url])).await, "200 OK");

        let socket = dir.path("socket");
        let command = httpsec(&[
            "connect",
            "--listen",
            &format!("unix:{socket}"),
            "--upstream",
            &gateway.url,
        ]);
        let _sidecar = Running::start(between(command, "bob", "alice").args(protocol));
        assert_has(
            run(&mut curl(&["--unix-socket", &socket, "http://localhost/"])).await,
            BOB,
        );
    }
}

#[tokio::test]
#[ignore = "needs Python's grpcio"]
async fn grpcio_streams_through_both() {
    let dir = Scratch::new();
    let port = free_port();
    let python = |role: &str, address: &str| {
        let mut command = Command::new("python3");
        command.args([&fixture("grpc_peer.py"), role, address]);
        command
    };
    let _server =
        Process::listening(&mut python("serve", &format!("127.0.0.1:{port}")), port).await;
    let gateway = Running::start(&mut gateway(
        &format!("http://127.0.0.1:{port}"),
        &["--sealed", "--upstream-h2c"],
    ));
    for (listen, options) in [
        ("127.0.0.1:0".into(), &[][..]),
        (format!("unix:{}", dir.path("socket")), &["--upstream-h2c"]),
    ] {
        let command = httpsec(&[
            "connect",
            "--sealed",
            "--listen",
            &listen,
            "--upstream",
            &gateway.url,
        ]);
        let sidecar = Running::start(between(command, "bob", "alice").args(options));
        assert_eq!(
            run(&mut python(
                "call",
                sidecar.url.trim_start_matches("http://")
            ))
            .await,
            "all calls passed\n"
        );
    }
}

#[tokio::test]
#[ignore = "needs curl and python3"]
async fn the_deployment_pages_example_runs() {
    let page = include_str!("../../../docs/deployment.md");
    let section = page
        .split("\n## ")
        .find(|section| section.starts_with("Two services"))
        .unwrap();

    // The page's ports may be taken here.
    let mut section = section.to_owned();
    for fixed in ["8000", "8001", "3000", "3001", "9000"] {
        let port = free_port();
        section = section
            .replace(&format!(":{fixed}"), &format!(":{port}"))
            .replace(&format!(" {fixed})"), &format!(" {port})"));
    }

    // Every other part is a code block, whose first line names its language.
    let blocks: Vec<_> = section
        .split("```")
        .skip(1)
        .step_by(2)
        .map(|block| block.split_once('\n').unwrap().1)
        .collect();
    let [stock, shop, commands, output] = blocks[..] else {
        panic!("the example has changed its shape")
    };

    let dir = Scratch::new();
    dir.write("stock.py", stock);
    dir.write("shop.py", shop);
    let folder = Path::new(env!("CARGO_BIN_EXE_httpsec")).parent().unwrap();
    let mut bash = Command::new("bash");
    bash.args([
        "-ec",
        &format!("trap 'kill $(jobs -p); wait' EXIT\n{commands}"),
    ])
    .current_dir(dir.root());
    bash.env(
        "PATH",
        format!("{}:{}", folder.display(), std::env::var("PATH").unwrap()),
    );
    let printed = run(bash.env("no_proxy", "*").env_remove("HTTPSEC_REDIS")).await;
    assert!(printed.ends_with(output), "{printed}");
    assert_has(
        std::fs::read_to_string(dir.path("stock.log")).unwrap(),
        "\"peer\":\"shop.example.com\"",
    );
    assert!(std::fs::exists(dir.path("stock.tokens")).unwrap());
}
