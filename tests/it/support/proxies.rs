//! Debian's reverse proxies and caches, each in front of one server on loopback.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::{Process, Scratch, free_port};

pub(crate) struct Proxy {
    /// `http://ADDRESS`.
    pub(crate) url: String,
    process: Process,
    pub(crate) dir: Scratch,
}

impl Proxy {
    /// `location` is added to the location's block. It may name the cache zone `cache`.
    pub(crate) async fn nginx(upstream: &str, location: &str) -> Self {
        let location =
            format!("proxy_pass {upstream}; proxy_set_header Host $http_host; {location}");
        Self::nginx_with("", &location).await
    }

    /// Its `access.log` has each request's line, some of its headers and its body.
    pub(crate) async fn nginx_with(http: &str, location: &str) -> Self {
        let temp = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        Self::start(|dir, port| {
            let config = format!(
                "daemon off; master_process off; pid nginx.pid; events {{}}
                http {{
                    {temp} {http}
                    proxy_cache_path cache keys_zone=cache:1m;
                    log_format all '$request $http_authorization $http_x_tenant $request_body $upstream_http_location';
                    access_log access.log all;
                    server {{ listen 127.0.0.1:{port}; location / {{ {location} }} }}
                }}"
            );
            command("nginx", ["-e", "stderr", "-p", &dir.path(""), "-c", &dir.write("nginx.conf", config)])
        })
        .await
    }

    /// `extra` is added to its configuration.
    pub(crate) async fn squid(upstream: &str, extra: &str) -> Self {
        let (host, upstream_port) = address(upstream).split_once(':').unwrap();
        Self::start(|dir, port| {
            let config = format!(
                "http_port 127.0.0.1:{port} accel
                cache_peer {host} parent {upstream_port} 0 no-query no-digest no-netdb-exchange originserver login=PASSTHRU
                http_access allow all
                never_direct allow all
                visible_hostname localhost
                dns_nameservers 127.0.0.1
                pinger_enable off
                pid_filename none
                access_log none
                cache_log {}
                shutdown_lifetime 0 seconds
                {extra}\n",
                dir.path("cache.log")
            );
            command("squid", ["-N", "-n", &format!("test{port}"), "-f", &dir.write("squid.conf", config)])
        })
        .await
    }

    pub(crate) async fn caddy(upstream: &str) -> Self {
        Self::start(|dir, port| {
            let config = format!(
                "{{\nadmin off\nauto_https off\n}}\n:{port} {{\nbind 127.0.0.1\nreverse_proxy {upstream}\n}}\n"
            );
            let mut caddy = command("caddy", ["run", "--config", &dir.write("Caddyfile", config)]);
            caddy.envs(["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, dir.root())));
            caddy
        })
        .await
    }

    /// `extra` is added to its one proxy section.
    pub(crate) async fn haproxy(upstreams: &[String], extra: &str) -> Self {
        let servers = upstreams
            .iter()
            .enumerate()
            .map(|(at, url)| format!("server s{at} {}\n", address(url)));
        let servers: String = servers.collect();
        Self::start(|dir, port| {
            let config = format!(
                "global\nmaxconn 200\ndefaults\nmode http\ntimeout connect 20s\ntimeout client 50s\ntimeout server 50s
                listen test\nbind 127.0.0.1:{port}\n{extra}\n{servers}"
            );
            command("haproxy", ["-db", "-f", &dir.write("haproxy.cfg", config)])
        })
        .await
    }

    pub(crate) async fn varnish(upstream: &str) -> Self {
        Self::start(|dir, port| {
            let listen = format!("127.0.0.1:{port}");
            let state = dir.path("state");
            let options = [
                "-F",
                "-j",
                "none",
                "-T",
                "none",
                "-s",
                "malloc,16m",
                "-p",
                "thread_pool_min=10",
            ];
            let mut varnish = command("varnishd", options);
            varnish.args(["-a", &listen, "-b", address(upstream), "-n", &state]);
            varnish
        })
        .await
    }

    /// `options` is added to its `ProxyPass`.
    pub(crate) async fn apache(upstream: &str, options: &str) -> Self {
        let modules = ["mpm_event", "authz_core", "proxy", "proxy_http"]
            .map(|name| {
                format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n")
            })
            .concat();
        Self::start(|dir, port| {
            let config = format!(
                "{modules}ServerName localhost\nListen 127.0.0.1:{port}\nPidFile apache.pid\nErrorLog error.log
                DefaultRuntimeDir .\nUser nobody\nGroup nogroup
                ProxyPreserveHost On\nProxyPass / {upstream}/ {options}\n"
            );
            command("apache2", ["-DFOREGROUND", "-d", &dir.path(""), "-f", &dir.write("apache.conf", config)])
        })
        .await
    }

    async fn start(configure: impl FnOnce(&Scratch, u16) -> Command) -> Self {
        let dir = Scratch::new();
        let port = free_port();
        // Started by root, some go on as another user.
        std::fs::set_permissions(dir.root(), PermissionsExt::from_mode(0o777)).unwrap();
        let mut command = configure(&dir, port);
        let log = std::fs::File::create(dir.path("stderr.log")).unwrap();
        let process = Process::listening(command.stderr(log).current_dir(dir.root()), port).await;
        Self {
            url: format!("http://127.0.0.1:{port}"),
            process,
            dir,
        }
    }
}

impl Drop for Proxy {
    /// Killing it outright would leave its children and its shared memory behind.
    fn drop(&mut self) {
        self.process.signal("TERM");
        for _ in 0..150 {
            if self.process.0.try_wait().unwrap().is_some() {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    }
}

fn command<'a>(program: &str, arguments: impl IntoIterator<Item = &'a str>) -> Command {
    let mut command = Command::new(program);
    // Apache signals its whole group when it stops.
    std::os::unix::process::CommandExt::process_group(command.args(arguments), 0);
    command
}

fn address(url: &str) -> &str {
    url.strip_prefix("http://").unwrap()
}
