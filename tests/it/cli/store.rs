//! `store`.

use std::io::Write;

use super::*;

pub(super) fn store(arguments: &[&str]) -> Command {
    httpsec(&[&["store"], arguments].concat())
}

/// Runs every subcommand on `db`, with a gateway that takes its trust from the served store.
async fn from_import_to_removal(db: &str) {
    let dir = Scratch::new();
    let ca = authority("ca");
    let bob = certified(&ca, &bob(), as_is);
    let revocations = crl(&ca, 1, &[]);
    let (key, certificate) = dir.save("bob", bob.credentials().unwrap());
    let import = || {
        store(&[
            "import",
            "--db",
            db,
            &certificate,
            &dir.write("ca.crl", revocations.as_der()),
        ])
    };
    assert_eq!(
        run(&mut import()).await,
        "3 added, 0 already present, 0 unreadable\n"
    );
    let output = import()
        .arg(dir.write("bad.crt", "words"))
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(output.stdout, b"0 added, 3 already present, 1 unreadable\n");
    assert_has(
        String::from_utf8(output.stderr).unwrap(),
        "bad.crt: no key, certificate or CRL",
    );

    let server = Running::start(&mut store(&[
        "serve",
        "--db",
        db,
        "--listen",
        "127.0.0.1:0",
    ]));
    let get = |collection, query: &str| {
        store(&[
            "get",
            &format!("{}/{collection}/search.cgi", server.url),
            query,
        ])
    };
    let search_keys = async |file: &str| {
        let shown = run(&mut httpsec(&["inspect", file])).await;
        Vec::from_iter(
            shown
                .lines()
                .filter_map(|line| Some(line.split_once("search key:")?.1.trim().to_owned())),
        )
    };
    let keys = search_keys(&dir.write("leaf.crt", bob.certificate().to_pem())).await;
    for query in &keys {
        assert_has(
            run(&mut get("certificates", query)).await,
            &bob.certificate().to_pem(),
        );
    }
    assert_eq!(
        run(get("certificates", &keys[0]).arg("--chain")).await,
        chain_pem(bob.credentials().unwrap())
    );
    assert_eq!(
        run(&mut get("crls", &search_keys(&dir.path("ca.crl")).await[0])).await,
        revocations.to_pem()
    );

    let mut gateway = httpsec(&[
        "gateway",
        "--listen",
        "127.0.0.1:0",
        "--upstream",
        &serve(echo()).await,
    ]);
    gateway.args([
        "--key",
        &vector("alice.key"),
        "--cert",
        &vector("alice.crt"),
    ]);
    let gateway =
        Running::start(gateway.args(["--store", &server.url, "--ca", &dir.save("ca", &ca).1]));
    let call = || {
        httpsec(&[
            "fetch",
            &gateway.url,
            "--key",
            &key,
            "--cert",
            &certificate,
            "--trust",
            &vector("alice.crt"),
        ])
    };
    run(&mut call()).await;

    run(&mut store(&["remove", "--db", db, &keys[0]])).await;
    assert_has(
        failure(&mut store(&["remove", "--db", db, &keys[0]])).await,
        "nothing has certHash=",
    );
    assert_has(
        failure(&mut store(&["remove", "--db", db, "name=ca"])).await,
        "only certHash=KEY",
    );
    assert_has(
        failure(&mut get("certificates", &keys[0])).await,
        "matches certHash=",
    );
    assert_has(
        failure(&mut call()).await,
        "answered the initialization with 400",
    );

    let list = |options: &[&str]| store(&[&["list", "--db", db], options].concat());
    let listed = run(&mut list(&[])).await;
    let columns = Vec::from_iter(listed.lines().map(|line| Vec::from_iter(line.split('\t'))));
    assert_eq!(columns.len(), 2);
    assert_eq!(columns[0][1], "certificate");
    assert_eq!(columns[0][3], "ca");
    assert_eq!(
        columns[1][1..],
        ["CRL 1", "Tue, 01 Jan 2999 00:00:00 GMT", "CN=ca"]
    );
    assert_eq!(
        run(&mut list(&["--pem"])).await,
        ca.certificate().to_pem() + &revocations.to_pem()
    );

    let issuer = &search_keys(&dir.path("ca.crl")).await[0];
    let whole = |rest: &str| {
        store(&[
            "get",
            &format!("{}/crls/search.cgi?{issuer}{rest}", server.url),
        ])
    };
    assert_eq!(run(&mut whole("=&crlnumber=1")).await, revocations.to_pem());
    assert_has(failure(&mut whole("&crlnumber=2")).await, "nothing at");
    assert_has(failure(whole("").arg("name=ca")).await, "already");

    let remove = |items: &[&str]| store(&[&["remove", "--db", db], items].concat());
    assert_has(
        failure(&mut remove(&[&certificate, &dir.path("typo")])).await,
        "No such file",
    );
    assert_eq!(
        run(&mut remove(&[&certificate, columns[1][0]]))
            .await
            .lines()
            .count(),
        2
    );
    assert_has(
        failure(&mut remove(&[&certificate])).await,
        "bob.crt is in the store",
    );
    assert_eq!(run(&mut list(&[])).await, "");
}

#[tokio::test]
async fn get_refuses_another_crl_than_the_url_asks_for() {
    let newest = crl(&authority("ca"), 2, &[]);
    let query = tower_httpsec::cert_store::CrlQuery::all_for(&newest)[0];
    let url = serve(axum::Router::new().fallback(async move || newest.as_der().to_vec())).await;
    for parameter in ["crlnumber=1", "delta="] {
        let mut get = store(&["get", &format!("{url}/crls/search.cgi?{query}&{parameter}")]);
        assert_has(
            failure(&mut get).await,
            &format!("the store ignored {parameter}"),
        );
    }
    assert_has(
        failure(&mut store(&["get", &url])).await,
        "give ATTRIBUTE=VALUE",
    );
}

#[tokio::test]
async fn get_sends_the_urls_password_and_does_not_show_it() {
    let answer = async |headers: http::HeaderMap| {
        assert_eq!(headers["authorization"], "Basic YTpzZWNyZXQ=");
        http::StatusCode::NO_CONTENT
    };
    let url = serve(axum::Router::new().fallback(answer)).await;
    let error = failure(&mut store(&[
        "get",
        &url.replace("//", "//a:secret@"),
        "name=a",
    ]))
    .await;
    assert_has(error, &format!("nothing at {url} matches"));
}

#[tokio::test]
async fn on_sqlite() {
    let dir = Scratch::new();
    assert_has(
        failure(&mut store(&[
            "serve",
            "--db",
            &dir.path("db"),
            "--listen",
            "127.0.0.1:0",
        ]))
        .await,
        "No such file",
    );
    from_import_to_removal(&dir.path("db")).await;
}

#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs postgresql"]
async fn on_postgres() {
    let postgres = Postgres::start().await;
    from_import_to_removal(&postgres.url("admin")).await;
}

#[tokio::test]
async fn a_killed_import_loses_nothing_that_it_reported() {
    let dir = Scratch::new();
    let ca = authority("ca");
    let pem: String = (0..4000)
        .map(|_| issue(&ca, "leaf", as_is).certificate().to_pem())
        .collect();
    // Standard input stays open, so the import is still running when it is killed.
    let mut command = store(&["import", "--db", &dir.path("db"), "/dev/stdin"]);
    let mut import = Process::spawn(command.stdin(Stdio::piped()).stderr(Stdio::piped()));
    import
        .0
        .stdin
        .as_mut()
        .unwrap()
        .write_all(pem.as_bytes())
        .unwrap();
    let line = BufReader::new(import.0.stderr.take().unwrap())
        .lines()
        .next()
        .unwrap()
        .unwrap();
    drop(import);
    let number = |line: &str, at| line.split(' ').nth(at).unwrap().parse::<usize>().unwrap();

    let again = run(&mut store(&[
        "import",
        "--db",
        &dir.path("db"),
        &dir.write("all.pem", pem),
    ]))
    .await;
    // The lines read "so far: N added, ..." and "N added, N already present, ...".
    let reported = number(&line, 2);
    let added = number(&again, 0);
    let already_present = number(&again, 2);
    assert!(
        (1..=already_present).contains(&reported),
        "{line}, then {again}"
    );
    assert_eq!(added + already_present, 4000);

    let connection = rusqlite::Connection::open(dir.path("db")).unwrap();
    assert_eq!(
        connection
            .query_row("PRAGMA integrity_check", [], |row| row.get::<_, String>(0))
            .unwrap(),
        "ok"
    );
}
