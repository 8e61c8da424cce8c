//! PostgreSQL.

use tower_httpsec::cert_store::PostgresCertStore;

use super::*;

#[tokio::test]
#[ignore = "needs postgresql"]
async fn behaves() {
    let postgres = Postgres::start().await;
    suite::behaves(PostgresCertStore::connect(&postgres.url("admin")).await.unwrap()).await;
}

#[tokio::test]
#[ignore = "needs postgresql, ca-certificates, and Python's asn1crypto and cryptography_vectors"]
async fn real_pkis() {
    let postgres = Postgres::start().await;
    suite::serves_real_pkis(PostgresCertStore::connect(&postgres.url("admin")).await.unwrap()).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn version_1_is_served_with_select_alone_over_tls_and_down_is_503() {
    let mut postgres = Postgres::start().await;
    fails(PostgresCertStore::connect_read_only(&postgres.url("admin")).await, "holds no certificate store");
    postgres.sql(&std::fs::read_to_string(fixture("stored/store-v1.sql")).unwrap());
    postgres.sql("CREATE ROLE web LOGIN; GRANT SELECT ON ALL TABLES IN SCHEMA public TO web");

    let url = postgres.url("web");
    fails(PostgresCertStore::connect_read_only(&format!("{url}?sslmode=require")).await, "UnknownIssuer");
    let url = format!("{url}?sslmode=verify-full&sslrootcert={}", postgres.dir.path("ca.crt"));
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
    assert_eq!(
        PostgresCertStore::connect(&postgres.url("admin")).await.unwrap_err().kind(),
        ErrorKind::Schema
    );
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn replicas_start_and_import_at_once() {
    let postgres = Postgres::start().await;
    let import = async |_| {
        let store = PostgresCertStore::connect(&postgres.url("admin")).await.unwrap();
        Import::new([fixture("store/odd")]).run(&store).await.unwrap().added()
    };
    assert_eq!(futures_util::future::join_all((0..4).map(import)).await.into_iter().sum::<usize>(), 9);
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
    let store = PostgresCertStore::connect(&postgres.url("admin")).await.unwrap();
    let (locker, connection) =
        tokio_postgres::connect(&postgres.url("admin"), tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    locker.batch_execute("BEGIN; LOCK httpsec_certificate_keys").await.unwrap();
    let query = name("a");
    let lookups = (0..17).map(|_| Box::pin(store.certificates(&query, 1)));
    let (first, _, others) = promptly(futures_util::future::select_all(lookups)).await;
    assert_has(first.unwrap_err().to_string(), "waiting for a slot");
    locker.batch_execute("ROLLBACK").await.unwrap();
    assert_eq!(promptly(futures_util::future::try_join_all(others)).await.unwrap().len(), 16);
}
