//! `fetch` with curl's habits. The expected values are curl's, and `the_real_curl_agrees` checks
//! them.

use std::fs;

use axum::Router;
use axum::extract::{Path, RawQuery};
use axum::response::IntoResponse;
use axum::routing::any;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};

use super::streams::{fetch_sealed, sealed_server};
use super::*;

/// Describes each request. `/to/STATUS?LOCATION` redirects, and `/gone` is a 404.
pub(super) fn app() -> Router {
    let describe = async |method: Method, url: Uri, headers: HeaderMap, body: String| {
        let mut shown = String::new();
        for name in ["accept", "content-type", "authorization", "cookie", "x-a"] {
            for value in headers.get_all(name) {
                if value != "*/*" {
                    shown += &format!(" {name}={}", String::from_utf8_lossy(value.as_bytes()));
                }
            }
        }
        let shown = shown.replace("content-type=application/x-www-form-urlencoded", "form");
        format!(
            "{method} {}{shown} [{body}]",
            percent_encoding::percent_decode_str(&url.to_string()).decode_utf8_lossy()
        )
    };
    let redirect = async |Path(status): Path<u16>, RawQuery(location): RawQuery, _: String| {
        let location = Vec::from_iter(percent_encoding::percent_decode_str(&location.unwrap()));
        (
            StatusCode::from_u16(status).unwrap(),
            [("location", HeaderValue::from_bytes(&location).unwrap())],
        )
    };
    Router::new()
        .route("/to/{status}", any(redirect))
        .route(
            "/gone",
            any(async || (StatusCode::NOT_FOUND, "gone").into_response()),
        )
        .fallback(describe)
}

/// A path, the options, and what the command must write. In that, `URL` stands for the origin.
type Case = (&'static str, &'static [&'static str], &'static str);

/// The cases that work under both protocols.
const ANYWHERE: &[Case] = &[
    ("/", &["-d", "a=1", "--data", "-b"], "POST / form [a=1&-b]"),
    (
        "/",
        &[
            "--data-binary",
            "@f",
            "-d",
            "@f",
            "--data-raw",
            "@f",
            "-d",
            "",
        ],
        "POST / form [a\r\nb\n&ab&@f&]",
    ),
    ("/", &["-d", "@-"], "POST / form [in]"),
    (
        "/",
        &["--json", "[", "--json", "@f"],
        "POST / accept=application/json content-type=application/json [[a\r\nb\n]",
    ),
    (
        "/",
        &["--json", "1", "-H", "Accept: a/b", "-XPATCH"],
        "PATCH / accept=a/b content-type=application/json [1]",
    ),
    ("/x", &["-T", "f"], "PUT /x [a\r\nb\n]"),
    ("/d/?q", &["-T", "./a b#.txt"], "PUT /d/a b#.txt?q []"),
    ("/d/", &["-T", "-"], "PUT /d/ [in\n]"),
    (
        "/",
        &["-H", "@headers", "-H", "X-A: é"],
        "GET / cookie=c x-a=1 x-a= x-a=é []",
    ),
    ("/", &["-m", "0", "-s", "-sN"], "GET / []"),
    ("/to/302?/%C3%A9%20x%5B1%5D", &["-fsSL"], "GET /é x[1] []"),
    (
        "/to/301?../to/307?/b",
        &[
            "-L",
            "-H",
            "Cookie: c",
            "-w",
            " %{num_redirects} %{url_effective}",
        ],
        "GET /b cookie=c [] 2 URL/b",
    ),
    ("/to/302?/b", &["-L", "-d", "a"], "GET /b []"),
    ("/to/303?/b", &["-L", "-T", "f"], "GET /b []"),
    (
        "/to/302?/b",
        &["-w", "%{http_code} %{redirect_url} %header{Location}"],
        "302 URL/b /b",
    ),
    (
        "/a",
        &[
            "-d",
            "abc",
            "-o",
            "out",
            "-w",
            "%{response_code} %{content_type} %{size_upload} %{size_download} %{method}",
        ],
        "200 text/plain; charset=utf-8 3 18 POST",
    ),
    (
        "/a",
        &["-o", "out", "-w", "@format"],
        "URL/a 1.1 127.0.0.1 out 0 % %x\t\\q\n",
    ),
    (
        "/d/a%20b%2F..?c=/e",
        &["-O", "-w", "%{filename_effective}"],
        "a%20b%2F..",
    ),
];

/// The cases that HTTPsec/1.0 refuses: a login, and a redirect that repeats a write.
const BEYOND_STANDARD: &[Case] = &[
    (
        "/",
        &["-u", "bob:a:b"],
        "GET / authorization=Basic Ym9iOmE6Yg== []",
    ),
    (
        "/",
        &["-u", "bob:a", "-H", "Authorization: Bearer t"],
        "GET / authorization=Bearer t []",
    ),
    (
        "/to/302?/b",
        &["-L", "-u", "bob:a:b"],
        "GET /b authorization=Basic Ym9iOmE6Yg== []",
    ),
    ("/to/307?/b", &["-L", "-d", "@f"], "POST /b form [ab]"),
    ("/to/301?/b", &["-L", "-T", "f"], "PUT /b [a\r\nb\n]"),
];

/// Runs the cases against `origin`, in a folder with the files that they name.
async fn check(cases: &[Case], origin: &str, command: impl Fn(&str, &[&str]) -> Command) {
    let dir = Scratch::new();
    dir.write("f", "a\r\nb\n");
    dir.write("a b#.txt", "");
    dir.write("headers", "X-A: 1\r\n\r\nX-A;\nCookie: c");
    dir.write(
        "format",
        "%{url} %{http_version} %{remote_ip}\n %{filename_effective} %{exitcode} %% %x\\t\\q\\n\n",
    );
    for (path, options, expected) in cases {
        let input = fs::File::open(dir.write("input", "in\n")).unwrap();
        let written = run(command(&format!("{origin}{path}"), options)
            .current_dir(dir.root())
            .stdin(input))
        .await;
        assert_eq!(
            written,
            expected.replace("URL", origin),
            "{path} {options:?}"
        );
    }
}

pub(super) fn curl(url: &str, options: &[&str]) -> Command {
    let mut command = without_proxy(Command::new("curl"));
    command.args(["-q", "-sS", url]).args(options);
    command
}

/// How a command ended, and what it wrote.
pub(super) struct Exited {
    pub(super) code: Option<i32>,
    pub(super) stdout: String,
    pub(super) stderr: String,
}

/// Runs a command that may succeed or fail.
pub(super) async fn run_to_exit(command: &mut Command) -> Exited {
    let mut command = std::mem::replace(command, Command::new(""));
    let output = tokio::task::spawn_blocking(move || command.output().unwrap())
        .await
        .unwrap();
    Exited {
        code: output.status.code(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_real_curl_agrees() {
    let url = serve(app()).await;
    check(&[ANYWHERE, BEYOND_STANDARD].concat(), &url, curl).await;
    assert_has(
        run(&mut curl(&url.replace("//", "//b%40b:a%3A@"), &[])).await,
        "Basic YkBiOmE6",
    );
    let options = ["-f", "-w", "%{http_code} %{exitcode}"];
    let exited = run_to_exit(&mut curl(&format!("{url}/gone"), &options)).await;
    assert_eq!(exited.code, Some(22));
    assert_eq!(exited.stdout, "404 22");
}

#[tokio::test]
async fn the_options_mean_what_curls_do() {
    check(ANYWHERE, &serve(app().layer(server())).await, fetch).await;
}

#[tokio::test]
async fn sealed_they_all_work() {
    let url = serve(app().layer(sealed_server())).await;
    check(&[ANYWHERE, BEYOND_STANDARD].concat(), &url, fetch_sealed).await;
    assert_has(
        run(&mut fetch_sealed(&url.replace("//", "//b%40b:a%3A@"), &[])).await,
        "Basic YkBiOmE6",
    );
}

#[tokio::test]
async fn sealed_it_follows_to_any_trusted_peer_with_no_credential() {
    let url = serve(app().layer(sealed_server())).await;
    let other = serve(app().layer(sealed_server())).await;
    let options = [
        "-L",
        "-u",
        "a:b",
        "-H",
        "Cookie: c",
        "-H",
        "X-A: key",
        "-d",
        "pear",
    ];
    assert_eq!(
        run(&mut fetch_sealed(
            &format!("{url}/to/307?{other}/b"),
            &options
        ))
        .await,
        "POST /b form [pear]"
    );

    let runs = Counter::default();
    let stranger = tower_httpsec::HttpsecServerLayer::sealed(impostor(ALICE), trusting(&bob()));
    for (app, expected) in [
        (counting_echo(&runs).layer(stranger), "presented key"),
        (
            counting_echo(&runs).layer(server()),
            "answered the offer with 401",
        ),
    ] {
        let redirecting = format!("{url}/to/307?{}", serve(app).await);
        let error = failure(&mut fetch_sealed(&redirecting, &options)).await;
        assert_has(error, expected);
    }
    assert_eq!(runs.get(), 0);
}

#[tokio::test]
async fn httpsy_carries_passwords_and_follows_only_what_it_can_verify() {
    let mut command = httpsec(&[
        "gateway",
        "--listen",
        "127.0.0.1:0",
        "--httpsy",
        "--upstream",
        &serve(app()).await,
    ]);
    let mut gateway = Running::start(command.args([
        "--key",
        &vector("alice.key"),
        "--cert",
        &vector("alice.crt"),
    ]));
    let line = gateway.line();
    let url = line[line.find("httpsy://").unwrap()..].trim_end_matches('/');
    let fetch = |url: &str, options: &[&str]| httpsec(&[&["fetch", url], options].concat());
    check(BEYOND_STANDARD, url, fetch).await;
    let plain = serve(app()).await;
    assert_has(
        failure(&mut fetch(&format!("{url}/to/302?{plain}"), &["-L"])).await,
        "nothing would verify",
    );
    assert_has(
        failure(&mut fetch(&format!("{url}/to/307?/b"), &["-L", "-T", "-"])).await,
        "read only once",
    );
}

#[tokio::test]
async fn standard_httpsec_refuses_what_it_cannot_protect() {
    let runs = Counter::default();
    let url = serve(app().layer(server())).await;
    let other = serve(counting_echo(&runs).layer(server())).await;
    for (url, options, expected) in [
        (url.clone(), &["-u", "bob:secret"][..], "use --sealed"),
        (
            url.clone(),
            &["-H", "Authorization: Bearer secret"],
            "use --sealed",
        ),
        (url.replace("//", "//bob:secret@"), &[], "use --sealed"),
        (
            url.replace("//", "//bob:secret@") + "/a b",
            &[],
            "is not a URL",
        ),
        (url.clone(), &["-u", "bob"], "needs USER:PASSWORD"),
        (
            format!("{url}/to/302?{other}"),
            &["-L"],
            "leaves the origin",
        ),
        (
            format!("{url}/to/307?/b"),
            &["-L", "-d", "a"],
            "asks for a POST",
        ),
        (format!("{url}/to/302?file:///a"), &["-L"], "redirect"),
        (
            format!("{url}/to/302?"),
            &["-L", "--max-redirs", "2"],
            "more than 2 redirects",
        ),
        (
            url.clone(),
            &["-H", "@/no/such"],
            "cannot read /no/such: No such file",
        ),
    ] {
        let error = failure(&mut fetch(&url, options)).await;
        assert_has(&error, expected);
        assert!(!error.contains("secret"), "{error}");
    }
    assert_eq!(runs.get(), 0);
}

#[tokio::test]
async fn every_hop_is_verified() {
    let url = serve(app().layer(server()).route("/open", any(async || "forged"))).await;
    assert_has(
        failure(&mut fetch(&format!("{url}/to/302?/open"), &["-iL"])).await,
        "has no HTTPsec header",
    );
    let shown = run(&mut fetch(&format!("{url}/to/302?/b"), &["-iL"])).await;
    assert!(shown.starts_with("HTTP/1.1 302"), "{shown}");
    assert_has(&shown, "\r\n\r\nHTTP/1.1 200");
}

#[tokio::test]
async fn a_link_takes_the_same_options() {
    let url = serve(app()).await;
    let mirror = serve(app()).await;
    let dir = Scratch::new();
    let link = async |url: String, content: &str| {
        run(&mut httpsec(&[
            "link",
            &url,
            "--file",
            &dir.write("content", content),
        ]))
        .await
        .trim_end()
        .to_owned()
    };
    let own = link(format!("{url}/a"), "GET /a authorization=Basic YkBiOmE6 []").await;
    run(httpsec(&["fetch", &own.replace("//", "//b%40b:a%3A@"), "-O"]).current_dir(dir.root()))
        .await;
    assert_eq!(
        fs::read(dir.path("a")).unwrap(),
        fs::read(dir.path("content")).unwrap()
    );

    let moved = link(format!("{url}/to/302?{mirror}/b"), "GET /b []").await;
    let mut with_secrets = httpsec(&[
        "fetch",
        &moved,
        "-fsSL",
        "-u",
        "a:b",
        "-H",
        "Cookie: c",
        "-H",
        "X-A: key",
    ]);
    assert_eq!(
        run(with_secrets.args(["-w", " %{url_effective}"])).await,
        format!("GET /b [] {mirror}/b")
    );

    let gone = link(format!("{url}/gone"), "gone").await;
    let mut with_fail = httpsec(&["fetch", &gone, "-f", "-w", "%{http_code} %{exitcode}"]);
    let exited = run_to_exit(&mut with_fail).await;
    assert_eq!(exited.code, Some(22));
    assert_eq!(exited.stdout, "404 22");

    let exited = run_to_exit(&mut httpsec(&["fetch", &gone])).await;
    assert_eq!(exited.code, Some(1));
    assert_has(exited.stderr, "the server answered 404");

    // A wrong hash is no error status, so `-f` does not change the exit status.
    let wrong_hash = format!("{url}/a#sha256={}", "0".repeat(64));
    let exited = run_to_exit(&mut httpsec(&["fetch", &wrong_hash, "-f"])).await;
    assert_eq!(exited.code, Some(1));
    assert_has(exited.stderr, "the content has");
}

#[tokio::test]
async fn verbose_shows_the_heads_and_the_peer() {
    let url = serve(app().layer(server())).await;
    let options = [
        "-v",
        "-H",
        "Proxy-Authorization: secret",
        "-w",
        "%{stderr}%{peer_id} %{time_total}%{nope}",
    ];
    let exited = run_to_exit(&mut fetch(&format!("{url}/a?b"), &options)).await;
    assert_eq!(exited.code, Some(0));
    assert_eq!(exited.stdout, "GET /a?b []");

    let shown = exited.stderr;
    for line in [
        "> GET /a?b HTTP/1.1\n> host: 127.",
        "* the peer is alice",
        "< HTTP/1.1 200 OK\n",
        "\nalice.example.com ",
        "'nope'",
    ] {
        assert_has(&shown, line);
    }
    assert!(!shown.contains("secret"), "{shown}");
}

#[cfg(unix)]
#[tokio::test]
async fn a_remote_name_stays_in_the_current_folder() {
    let url = serve(app().layer(server())).await;
    let dir = Scratch::new();
    let outside = dir.write("outside", "as it was");
    dir.write("here/folder/file", "");
    std::os::unix::fs::symlink(&outside, dir.path("here/link")).unwrap();
    let named = |path: &str| {
        let mut command = fetch(&format!("{url}{path}"), &["-OL"]);
        command.current_dir(dir.path("here"));
        command
    };
    for path in [
        "/link",
        "/..%2Foutside",
        "/..\\outside",
        "/-",
        "/to/302?/../outside",
    ] {
        assert_eq!(run(&mut named(path)).await, "");
    }
    for path in ["", "/a/", "/a/..", "/."] {
        assert_has(failure(&mut named(path)).await, "no file name");
    }
    assert_has(failure(&mut named("/folder")).await, "it is a folder");
    let mut names = Vec::from_iter(
        fs::read_dir(dir.path("here"))
            .unwrap()
            .map(|entry| entry.unwrap().file_name()),
    );
    names.sort();
    assert_eq!(
        names,
        ["-", "..%2Foutside", "302", "folder", "link", "outside"]
    );
    assert_eq!(
        fs::read_to_string(dir.path("here/link")).unwrap(),
        "GET /link []"
    );
    assert_eq!(fs::read_to_string(outside).unwrap(), "as it was");
}
