//! `store` on databases as people have them.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;

use tower_httpsec::cert_store::{CertStore, SqliteCertStore};
use tower_httpsec::pki::Credentials;

use super::store::store;
use super::*;

/// The id of the user `nobody`.
const NOBODY: u32 = 65534;

async fn import(db: &str, own: &Credentials) {
    SqliteCertStore::open(db)
        .unwrap()
        .insert(own.certificate().clone().into())
        .await
        .unwrap();
}

async fn status(server: &Running, name: &str) -> u16 {
    send(get(format!("{}/search.cgi?name={name}", server.url)))
        .await
        .status()
        .into()
}

/// Puts the database in WAL mode. It keeps its log for as long as the returned connection is open.
fn in_wal_mode(db: &str) -> rusqlite::Connection {
    let connection = rusqlite::Connection::open(db).unwrap();
    connection
        .execute_batch("PRAGMA journal_mode = WAL; SELECT count(*) FROM httpsec_crls")
        .unwrap();
    connection
}

fn set_mode(path: &str, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

#[tokio::test]
async fn sighup_serves_a_replaced_file() {
    let dir = Scratch::new();
    let [db, new, log] = ["db", "new", "log"].map(|name| dir.path(name));
    import(&db, &authority("0")).await;
    let mut command = store(&["serve", "--db", &db, "--listen", "127.0.0.1:0"]);
    let mut process = Process::spawn(
        command
            .stdout(Stdio::piped())
            .stderr(fs::File::create(&log).unwrap()),
    );
    let lines = BufReader::new(process.0.stdout.take().unwrap()).lines();
    let mut server = Running {
        process,
        url: String::new(),
        lines,
    };
    server.url = server.line().replace("listening on ", "");
    for round in 1..=3 {
        // This import leaves the old file's log behind, which must not be taken for the new file's.
        import(&db, &authority("gone")).await;
        assert_eq!(status(&server, "gone").await, 200);
        import(&new, &authority(&round.to_string())).await;
        if round == 2 {
            drop(in_wal_mode(&new));
        }
        fs::rename(&new, &db).unwrap();
        server.process.signal("HUP");
        eventually(async || status(&server, &round.to_string()).await == 200).await;
        assert_eq!(status(&server, "gone").await, 404);
    }
    fs::rename(dir.write("new", "words ".repeat(99)), &db).unwrap();
    server.process.signal("HUP");
    eventually(async || fs::read_to_string(&log).unwrap().contains("not reloaded")).await;
    assert_eq!(status(&server, "3").await, 200);
}

#[tokio::test]
async fn a_wait_for_the_lock_is_announced() {
    let dir = Scratch::new();
    import(&dir.path("db"), &authority("ca")).await;
    let holder = rusqlite::Connection::open(dir.path("db")).unwrap();
    holder.execute_batch("BEGIN EXCLUSIVE").unwrap();
    let mut list = Process::spawn(
        store(&["list", "--db", &dir.path("db")])
            .stdout(Stdio::null())
            .stderr(Stdio::piped()),
    );
    assert_has(
        BufReader::new(list.0.stderr.as_mut().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap(),
        "has locked",
    );
    drop(holder);
    assert!(list.0.wait().unwrap().success());
}

#[tokio::test]
async fn a_copy_in_wal_mode_is_served_from_a_read_only_folder() {
    let dir = Scratch::new();
    let source = dir.path("source");
    let folder = dir.path("read only?");
    let copy = |name: &str| {
        dir.write(
            &format!("read only?/db{name}"),
            fs::read(format!("{source}{name}")).unwrap(),
        )
    };
    import(&source, &authority("first")).await;
    drop(in_wal_mode(&source));
    let db = copy("");
    // Root may write anywhere, so under root a copy of the program is run as nobody.
    let program = dir.path("httpsec");
    let is_root = dir.root().metadata().unwrap().uid() == 0;
    run(Command::new("cp").args([env!("CARGO_BIN_EXE_httpsec"), &program])).await;
    set_mode(&dir.path(""), 0o755);
    let serving = || {
        let mut command = Command::new(&program);
        command.args(["store", "serve", "--db", &db, "--listen", "127.0.0.1:0"]);
        if is_root {
            command.uid(NOBODY);
        }
        command
    };
    set_mode(&folder, 0o555);
    let server = Running::start(&mut serving());
    assert_eq!(status(&server, "first").await, 200);

    // A user who may write to the folder can still import, and the server sees the result.
    set_mode(&folder, 0o755);
    import(&db, &authority("second")).await;
    assert_eq!(status(&server, "second").await, 200);
    drop(server);

    let _open = in_wal_mode(&source);
    let writer = SqliteCertStore::open(&source).unwrap();
    writer
        .insert(authority("in the log").certificate().clone().into())
        .await
        .unwrap();
    copy("");
    copy("-wal");
    let _ = fs::remove_file(format!("{db}-shm"));
    set_mode(&folder, 0o555);
    assert_has(failure(&mut serving()).await, "some of it is in the -wal");
    set_mode(&folder, 0o755);
}

/// Each case is a `--db` and its variables, which `psql` must take too.
#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs postgresql and openssl"]
async fn postgres_takes_the_settings_of_psql() {
    let mut postgres = Postgres::start().await;
    let home = Scratch::new();
    let port = postgres
        .url("admin")
        .parse::<http::Uri>()
        .unwrap()
        .port_u16()
        .unwrap()
        .to_string();
    run(&mut store(&[
        "import",
        "--db",
        &postgres.url("admin"),
        &vector("bob.crt"),
    ]))
    .await;
    postgres.sql(
        "CREATE ROLE web LOGIN PASSWORD 'a:b c'; CREATE ROLE keyed LOGIN;
         GRANT SELECT ON ALL TABLES IN SCHEMA public TO web, keyed",
    );
    // The certificates are made as in PostgreSQL's manual: the server's is self-signed with
    // CA:TRUE, and the client's is of X.509 version 1.
    let script = "new='-newkey rsa:2048 -nodes'
        openssl req -x509 $new -subj /CN=localhost -keyout server.key -out server.crt
        openssl req $new -subj /CN=keyed -keyout keyed.key |
            openssl x509 -req -CA server.crt -CAkey server.key -out keyed.crt
        openssl pkey -in keyed.key -aes128 -passout pass:word -out locked.key";
    run(Command::new("sh")
        .args(["-ec", script])
        .current_dir(home.root()))
    .await;
    postgres.sql("ALTER SYSTEM SET ssl_ca_file = '../tls.crt'");
    postgres.stop();
    postgres
        .dir
        .write("tls.crt", fs::read(home.path("server.crt")).unwrap());
    postgres
        .dir
        .write("tls.key", fs::read(home.path("server.key")).unwrap());
    postgres.dir.write(
        "data/pg_hba.conf",
        "hostssl all keyed 127.0.0.1/32 cert\nhost all web 127.0.0.1/32 scram-sha-256",
    );
    postgres.resume().await;

    let passwords =
        format!("# a comment\nother:*:*:*:no\n127.0.0.1:{port}:*:web:a\\:b c\n*:*:*:*:no\n");
    for name in ["passwords", "other/.pgpass"] {
        set_mode(&home.write(name, &passwords), 0o600);
    }
    home.write("open", &passwords);
    home.write(
        ".pg_service.conf",
        format!("[a]\nport=1\n[pki]\nhost=127.0.0.1\nport={port}\nuser=web\n"),
    );
    let within = |mut command: Command, variables: &[(&str, &str)]| {
        command
            .env_clear()
            .env("PATH", std::env::var("PATH").unwrap())
            .env("HOME", home.root());
        command
            .current_dir(home.root())
            .envs(variables.iter().copied())
            .stdin(Stdio::null());
        command
    };
    let web = postgres.url("web");
    let password = ("PGPASSWORD", "a:b c");
    let keyed = format!(
        "host=localhost hostaddr=127.0.0.1 port={port} user=keyed dbname=postgres sslmode=verify-full"
    );
    let database = ("PGDATABASE", "postgres");
    for (db, variables) in [
        (
            "postgres://".into(),
            &[
                ("PGHOST", "127.0.0.1"),
                ("PGPORT", &port),
                ("PGUSER", "web"),
                database,
                password,
            ][..],
        ),
        (
            format!("{web}?client_encoding=UTF8&gssencmode=disable&keepalives_count=4&sslsni=0"),
            &[password],
        ),
        (format!("{web}?passfile=passwords"), &[]),
        (web.clone(), &[("HOME", &home.path("other"))]),
        (
            "service=pki".into(),
            &[database, ("PGPASSFILE", "passwords")],
        ),
        (
            format!("{keyed} sslrootcert=server.crt sslcert=keyed.crt sslkey=keyed.key"),
            &[],
        ),
        (
            format!("{keyed} sslpassword=word"),
            &[
                ("PGSSLROOTCERT", "server.crt"),
                ("PGSSLCERT", "keyed.crt"),
                ("PGSSLKEY", "locked.key"),
            ],
        ),
    ] {
        let count = [
            "-XAtw",
            "-c",
            "SELECT count(*) FROM httpsec_certificates",
            "-d",
            &db,
        ];
        assert_eq!(
            run(within(Command::new("psql"), variables).args(count)).await,
            "1\n"
        );
        assert_has(
            run(&mut within(store(&["list", "--db", &db]), variables)).await,
            BOB,
        );
    }
    for (db, expected) in [
        (format!("{web}?passfile=open"), "chmod 600"),
        (
            format!("{web}?password=wrong"),
            "password authentication failed",
        ),
        (
            format!("{web}?sslrootcert=server.crt"),
            "not valid for name",
        ),
        (
            format!("{keyed} sslrootcert={}", vector("bob.crt")),
            "as sslrootcert=FILE",
        ),
        (
            format!("{keyed} sslrootcert=server.crt"),
            "requires a valid client certificate",
        ),
        (
            format!("{keyed} sslrootcert=server.crt sslcrl=a.crl"),
            "sslcrl is not supported",
        ),
    ] {
        assert_has(
            failure(&mut within(store(&["list", "--db", &db]), &[])).await,
            expected,
        );
    }
}
