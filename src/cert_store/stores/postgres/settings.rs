//! libpq's connection settings, from a URL or `key=value` text, a service file and the environment.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use zeroize::Zeroizing;

use crate::BoxError;
use crate::pki::{read_text, records};

/// The settings whose variable is `PG` and their name, in capitals and without underscores.
const REGULAR: &str = "host hostaddr port user password passfile options service connect_timeout client_encoding \
    channel_binding sslmode sslnegotiation sslcert sslkey sslcertmode sslrootcert sslcrl sslcrldir sslsni requiressl \
    requirepeer require_auth ssl_min_protocol_version ssl_max_protocol_version gssencmode target_session_attrs \
    load_balance_hosts";
const IRREGULAR: [(&str, &str); 2] = [("dbname", "PGDATABASE"), ("application_name", "PGAPPNAME")];

/// Looks up an environment variable.
pub(super) type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Each is taken out by the code that honours it, so whatever is left can be refused by name.
pub(super) struct Settings<'a> {
    values: BTreeMap<String, Zeroizing<Vec<u8>>>,
    environment: Environment<'a>,
}

impl<'a> Settings<'a> {
    /// No error quotes `text`, which may have a password.
    pub(super) fn read(text: &str, environment: Environment<'a>) -> Result<Self, BoxError> {
        let mut settings = Self {
            values: BTreeMap::new(),
            environment,
        };
        match text
            .strip_prefix("postgres://")
            .or(text.strip_prefix("postgresql://"))
        {
            Some(url) => settings.read_url(url)?,
            None => settings.read_pairs(text)?,
        }
        settings.settle_ssl_mode();
        if let Some(service) = settings
            .get("service")
            .map(str::to_owned)
            .or(environment("PGSERVICE"))
        {
            settings.read_service(&service)?;
            settings.settle_ssl_mode();
        }
        let regular = REGULAR
            .split(' ')
            .map(|key| (key, format!("PG{}", key.replace('_', "").to_uppercase())));
        for (key, variable) in
            regular.chain(IRREGULAR.map(|(key, variable)| (key, variable.into())))
        {
            environment(&variable).inspect(|value| settings.set_default(key, value));
        }
        settings.settle_ssl_mode();
        settings
            .values
            .retain(|key, value| key != "service" && !value.is_empty());
        if settings
            .values
            .iter()
            .any(|(key, value)| key != "password" && str::from_utf8(value).is_err())
        {
            return Err("a connection setting is not UTF-8".into());
        }
        Ok(settings)
    }

    pub(super) fn get(&self, key: &str) -> Option<&str> {
        str::from_utf8(self.values.get(key)?).ok()
    }

    pub(super) fn take(&mut self, key: &str) -> Option<String> {
        Some(String::from_utf8_lossy(&self.values.remove(key)?).into_owned())
    }

    pub(super) fn take_password(&mut self) -> Option<Zeroizing<Vec<u8>>> {
        self.values.remove("password")
    }

    pub(super) fn set_default(&mut self, key: &str, value: &str) {
        self.values
            .entry(key.into())
            .or_insert_with(|| value.as_bytes().to_vec().into());
    }

    /// One of libpq's files in the home folder, if it is there.
    pub(super) fn in_home(&self, name: &str) -> Option<PathBuf> {
        Some(PathBuf::from((self.environment)("HOME")?).join(name)).filter(|path| path.exists())
    }

    /// What is left, as `key='value'` text.
    pub(super) fn to_pairs(&self) -> String {
        let quote = |value| {
            String::from_utf8_lossy(value)
                .replace('\\', r"\\")
                .replace('\'', r"\'")
        };
        self.values
            .iter()
            .map(|(key, value)| format!("{key}='{}' ", quote(value)))
            .collect()
    }

    /// Turns the older spellings into `sslmode`. It follows each source, so that a weaker one
    /// cannot overrule them.
    fn settle_ssl_mode(&mut self) {
        let is_required = ["requiressl", "ssl"]
            .iter()
            .any(|key| matches!(self.get(key), Some("1" | "true")));
        if is_required && self.get("sslmode").is_none_or(str::is_empty) {
            self.values
                .insert("sslmode".into(), b"require".to_vec().into());
        }
    }

    fn set(&mut self, key: &str, value: Vec<u8>) -> Result<(), BoxError> {
        if key.is_empty()
            || !key
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        {
            return Err(
                "expected a postgres:// URL or key=value settings, with special characters escaped"
                    .into(),
            );
        }
        self.values.insert(key.into(), value.into());
        Ok(())
    }

    fn read_url(&mut self, url: &str) -> Result<(), BoxError> {
        let is_in_query = |before: &str| {
            let split = before.split_once('?');
            split.is_some_and(|(start, query)| {
                (start.is_empty() || start.contains('/')) && query.contains('=')
            })
        };
        let (login, rest) = url
            .split_once('@')
            .filter(|(login, _)| !is_in_query(login))
            .unwrap_or(("", url));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (servers, dbname) = rest.split_once('/').unwrap_or((rest, ""));
        let split = |server| match <&str>::clone(&server).rsplit_once(':') {
            Some((host, port)) if !port.contains(']') => (host, port),
            _ => (server, ""),
        };
        let (hosts, ports): (Vec<&str>, Vec<_>) = servers.split(',').map(split).unzip();
        let hosts = hosts.join(",").replace(['[', ']'], "");
        let ports = if ports.concat().is_empty() {
            String::new()
        } else {
            ports.join(",")
        };
        let parts = [
            ("user", user),
            ("password", password),
            ("host", &hosts),
            ("port", &ports),
            ("dbname", dbname),
        ];
        for (key, value) in parts.into_iter().filter(|(_, value)| !value.is_empty()) {
            self.set(key, percent_decode_str(value).collect())?;
        }
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (key, value) = pair
                .split_once('=')
                .ok_or("a parameter of the URL has no \"=\"")?;
            self.set(
                &percent_decode_str(key).decode_utf8_lossy(),
                percent_decode_str(value).collect(),
            )?;
        }
        Ok(())
    }

    fn read_pairs(&mut self, mut text: &str) -> Result<(), BoxError> {
        while !text.trim().is_empty() {
            let (key, rest) = text.split_once('=').unwrap_or(("", ""));
            let (mut value, is_quoted) = (String::new(), rest.trim_start().starts_with('\''));
            let mut chars = rest.trim_start()[usize::from(is_quoted)..].chars();
            loop {
                match chars.next() {
                    Some('\\') => value.extend(chars.next()),
                    Some('\'') if is_quoted => break,
                    Some(c) if is_quoted || !c.is_whitespace() => value.push(c),
                    None if is_quoted => return Err("a quoted setting does not end".into()),
                    _ => break,
                }
            }
            self.set(key.trim(), value.into())?;
            text = chars.as_str();
        }
        Ok(())
    }

    fn read_service(&mut self, name: &str) -> Result<(), BoxError> {
        let own = (self.environment)("PGSERVICEFILE")
            .map(PathBuf::from)
            .or(self.in_home(".pg_service.conf"));
        let shared = (self.environment)("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into());
        let shared =
            Some(PathBuf::from(shared).join("pg_service.conf")).filter(|path| path.exists());
        for path in own.into_iter().chain(shared) {
            let (text, title) = (read_text(&path)?, format!("[{name}]"));
            let mut lines = records(&text).skip_while(|(_, line)| *line != title);
            if lines.next().is_none() {
                continue;
            }
            for (number, line) in lines.take_while(|(_, line)| !line.starts_with('[')) {
                let damaged = || format!("{}, line {number}: expected key=value", path.display());
                let (key, value) = line.split_once('=').ok_or_else(damaged)?;
                if !self.values.contains_key(key.trim()) {
                    self.set(key.trim(), value.trim().into())?;
                }
            }
            return Ok(());
        }
        Err(format!("no service file defines the service \"{name}\"").into())
    }
}

/// libpq's is fixed when it is built: the first on Linux distributions, and the second upstream.
pub(super) fn default_host() -> &'static str {
    let mut sockets = ["/var/run/postgresql", "/tmp"]
        .into_iter()
        .filter(|_| cfg!(unix));
    sockets
        .find(|dir| Path::new(dir).is_dir())
        .unwrap_or("localhost")
}
