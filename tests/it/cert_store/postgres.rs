//! The store in PostgreSQL. Each test that needs a server starts its own.

use tower_httpsec::cert_store::PostgresCertStore;

use super::*;

async fn connect_as_admin(postgres: &Postgres) -> PostgresCertStore {
    let url = postgres.url("admin");
    PostgresCertStore::connect(&url).await.unwrap()
}

fn port_of(postgres: &Postgres) -> u16 {
    let url: http::Uri = postgres.url("admin").parse().unwrap();
    url.port_u16().unwrap()
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn behaves() {
    let postgres = Postgres::start().await;
    suite::behaves(connect_as_admin(&postgres).await).await;
}

#[tokio::test]
#[ignore = "needs postgresql, ca-certificates, and Python's asn1crypto and cryptography_vectors"]
async fn real_pkis() {
    let postgres = Postgres::start().await;
    suite::serves_real_pkis(connect_as_admin(&postgres).await).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn version_1_is_served_with_select_alone_over_tls_and_down_is_503() {
    let mut postgres = Postgres::start().await;
    fails(
        PostgresCertStore::connect_read_only(&postgres.url("admin")).await,
        "holds no certificate store",
    );
    postgres.sql(&std::fs::read_to_string(fixture("stored/store-v1.sql")).unwrap());
    postgres.sql("CREATE ROLE web LOGIN; GRANT SELECT ON ALL TABLES IN SCHEMA public TO web");

    let url = postgres.url("web");
    fails(
        PostgresCertStore::connect_read_only(&format!("{url}?sslmode=require")).await,
        "UnknownIssuer",
    );
    let url = format!(
        "{url}?sslmode=verify-full&sslrootcert={}",
        postgres.dir.path("ca.crt")
    );
    let store = PostgresCertStore::connect_read_only(&url).await.unwrap();
    suite::finds_the_oddities(router(store.clone())).await;
    assert_eq!(
        postgres.sql(
            "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename = 'web'"
        ),
        "t\n"
    );

    let service = CertStoreService::new(store);
    postgres.stop();
    for target in [
        "/search.cgi?name=one",
        "/search.cgi?name=none",
        "/crls/search.cgi?iHash=AAAAAAAAAAAAAAAAAAAAAAAAAAA",
    ] {
        assert_eq!(ask(&service, target).await.status(), 503);
    }
    postgres.resume().await;
    assert_eq!(ask(&service, "/search.cgi?name=one").await.status(), 200);

    postgres.sql("UPDATE httpsec_schema SET version = 2");
    let refused = PostgresCertStore::connect(&postgres.url("admin")).await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::Schema);
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn replicas_start_and_import_at_once() {
    let postgres = Postgres::start().await;
    let import = async |_| {
        let store = connect_as_admin(&postgres).await;
        Import::new([fixture("store/odd")])
            .run(&store)
            .await
            .unwrap()
            .added()
    };
    let added = futures_util::future::join_all((0..4).map(import)).await;
    assert_eq!(added.into_iter().sum::<usize>(), 9);
}

#[tokio::test(start_paused = true)]
async fn a_silent_server_times_out() {
    let (_silent, address) = listen().await;
    fails(
        PostgresCertStore::connect(&format!("postgres://a@{address}/a")).await,
        "Timeout occurred while creating",
    );
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn lookups_beyond_the_pool_wait_and_then_fail() {
    let postgres = Postgres::start().await;
    let store = connect_as_admin(&postgres).await;
    let (locker, connection) =
        tokio_postgres::connect(&postgres.url("admin"), tokio_postgres::NoTls)
            .await
            .unwrap();
    tokio::spawn(connection);
    locker
        .batch_execute("BEGIN; LOCK httpsec_certificate_keys")
        .await
        .unwrap();
    let query = name("a");
    let lookups = (0..17).map(|_| Box::pin(store.certificates(&query, 1)));
    let (first, _, others) = promptly(futures_util::future::select_all(lookups)).await;
    assert_has(first.unwrap_err().to_string(), "waiting for a slot");
    locker.batch_execute("ROLLBACK").await.unwrap();
    let answers = promptly(futures_util::future::try_join_all(others)).await;
    assert_eq!(answers.unwrap().len(), 16);
}

#[cfg(target_os = "linux")]
#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_connection_that_takes_no_data_is_replaced() {
    use tokio::io::{AsyncReadExt, copy};
    use tokio::net::{TcpSocket, TcpStream};

    let postgres = Postgres::start().await;
    let url = postgres.url("admin");
    let upstream = port_of(&postgres);
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = url.replace(
        &format!(":{upstream}"),
        &format!(":{}", socket.local_addr().unwrap().port()),
    );
    let listener = socket.listen(8).unwrap();
    // Relays the first 16 KiB of each connection, then stays open and reads no more.
    tokio::spawn(async move {
        loop {
            let (from_store, mut to_store) = listener.accept().await.unwrap().0.into_split();
            let (mut from_server, mut to_server) = TcpStream::connect(("127.0.0.1", upstream))
                .await
                .unwrap()
                .into_split();
            let mut first = from_store.take(16 << 10);
            tokio::spawn(async move {
                tokio::join!(
                    copy(&mut first, &mut to_server),
                    copy(&mut from_server, &mut to_store)
                )
            });
        }
    });

    let store = PostgresCertStore::connect(&url).await.unwrap();
    let insert = store.insert(bundle([&authority("ca.example.com"); 1000]));
    let result = tokio::time::timeout(std::time::Duration::from_secs(60), insert)
        .await
        .expect("it hung");
    assert_has(result.unwrap_err().to_string(), "connection closed");
    let found = promptly(store.certificates(&name("ca.example.com"), 1)).await;
    assert!(found.unwrap().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs postgresql and pgbouncer"]
async fn it_works_behind_pgbouncer_in_transaction_mode() {
    use std::os::unix::fs::MetadataExt;
    use std::os::unix::process::CommandExt;

    let postgres = Postgres::start().await;
    let port = free_port();
    let upstream = port_of(&postgres);
    let config = format!(
        "[databases]\n* = host=127.0.0.1 port={upstream} user=admin\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
         listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\ndefault_pool_size = 3\n"
    );
    let mut command = std::process::Command::new("pgbouncer");
    command.args(["-q", &postgres.dir.write("pgbouncer.ini", config)]);
    let _pgbouncer = Process::listening(
        command.uid(postgres.dir.root().metadata().unwrap().uid()),
        port,
    )
    .await;

    let store = PostgresCertStore::connect(&format!("postgres://admin@127.0.0.1:{port}/postgres"))
        .await
        .unwrap();
    let service = CertStoreService::new(store.clone());
    let ca = authority("ca");
    let caller = async |_| {
        let leaf = issue(&ca, "leaf", as_is);
        assert_eq!(store.insert(bundle([&leaf])).await.unwrap(), 1);
        for _ in 0..20 {
            assert_eq!(ask(&service, "/search.cgi?name=leaf").await.status(), 200);
        }
        let hash = SearchKey::of(leaf.certificate().as_der());
        assert!(store.remove(hash).await.unwrap());
    };
    futures_util::future::join_all((0..16).map(caller)).await;
    super::ejbca::answers_its_urls(store).await;
}

#[cfg(all(target_os = "linux", feature = "cli"))]
#[tokio::test]
#[ignore = "needs postgresql, and waits 35 s"]
async fn an_idle_connection_that_has_died_is_given_up_after_30_s() {
    use std::time::Duration;
    use tokio::net::TcpStream;

    let postgres = Postgres::start().await;
    let upstream = port_of(&postgres);
    let (listener, address) = listen().await;
    let (accepted, mut sockets) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            accepted
                .send(socket2::SockRef::from(&client).try_clone().unwrap())
                .unwrap();
            let mut server = TcpStream::connect(("127.0.0.1", upstream)).await.unwrap();
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut client, &mut server).await },
            );
        }
    });
    let store = PostgresCertStore::connect(&format!("postgres://admin@{address}/postgres"))
        .await
        .unwrap();
    let first = sockets.recv().await.unwrap();
    // The relay's last reply must be acknowledged first, or resending it would show the relay to be
    // alive.
    tokio::time::sleep(Duration::from_secs(1)).await;

    // A BPF filter that returns 0 makes the relay's socket drop every packet, as a host that has
    // vanished does.
    const BPF_RET: u16 = 0x06;
    let drop_all = socket2::SockFilter::new(BPF_RET, 0, 0, 0);
    first.attach_filter(&[drop_all]).unwrap();
    tokio::time::sleep(Duration::from_secs(34)).await;

    let found = promptly(store.certificates(&name("a"), 1)).await;
    assert!(found.unwrap().is_empty());
    assert!(sockets.try_recv().is_ok(), "the dead connection answered");
}
