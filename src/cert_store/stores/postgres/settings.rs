//! libpq's connection settings.
//!
//! They have three sources, and each fills in only what the earlier ones left out: the URL or
//! `key=value` text, a service file, and the `PG*` environment variables.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use zeroize::Zeroizing;

use crate::BoxError;
use crate::pki::{read_text, records};

/// The settings whose environment variable is `PG` followed by their name, in capitals and without
/// underscores.
const REGULAR: &str = "host hostaddr port user password passfile options service connect_timeout client_encoding \
    channel_binding sslmode sslnegotiation sslcert sslkey sslcertmode sslrootcert sslcrl sslcrldir sslsni requiressl \
    requirepeer require_auth ssl_min_protocol_version ssl_max_protocol_version gssencmode target_session_attrs \
    load_balance_hosts";
/// The other settings that have an environment variable, each with that variable.
const IRREGULAR: [(&str, &str); 2] = [("dbname", "PGDATABASE"), ("application_name", "PGAPPNAME")];

/// Looks up an environment variable. Tests give their own.
pub(super) type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// The settings that have not been dealt with yet.
///
/// The code that honours a setting takes it out, so that whatever is left at the end can be refused
/// by name and none is ignored by accident.
pub(super) struct Settings<'a> {
    /// Values are bytes because a password need not be UTF-8. After `read`, every other value is.
    values: BTreeMap<String, Zeroizing<Vec<u8>>>,
    environment: Environment<'a>,
}

impl<'a> Settings<'a> {
    /// Gathers the settings from all three sources. No error quotes `text`, which may have a
    /// password.
    pub(super) fn read(text: &str, environment: Environment<'a>) -> Result<Self, BoxError> {
        let mut settings = Self {
            values: BTreeMap::new(),
            environment,
        };
        let url = text
            .strip_prefix("postgres://")
            .or(text.strip_prefix("postgresql://"));
        match url {
            Some(url) => settings.read_url(url)?,
            None => settings.read_pairs(text)?,
        }
        settings.settle_ssl_mode();

        let service = settings.get("service").map(str::to_owned);
        if let Some(service) = service.or(environment("PGSERVICE")) {
            settings.read_service(&service)?;
            settings.settle_ssl_mode();
        }

        settings.read_environment();
        settings.settle_ssl_mode();

        // An empty value has kept the later sources from filling it in, and otherwise counts as
        // unset.
        settings
            .values
            .retain(|key, value| key != "service" && !value.is_empty());
        for (key, value) in &settings.values {
            if key != "password" && str::from_utf8(value).is_err() {
                return Err("a connection setting is not UTF-8".into());
            }
        }
        Ok(settings)
    }

    pub(super) fn get(&self, key: &str) -> Option<&str> {
        str::from_utf8(self.values.get(key)?).ok()
    }

    /// Removes a setting, and returns its value.
    pub(super) fn take(&mut self, key: &str) -> Option<String> {
        let value = self.values.remove(key)?;
        Some(String::from_utf8_lossy(&value).into_owned())
    }

    pub(super) fn take_path(&mut self, key: &str) -> Option<PathBuf> {
        self.take(key).map(PathBuf::from)
    }

    pub(super) fn take_password(&mut self) -> Option<Zeroizing<Vec<u8>>> {
        self.values.remove("password")
    }

    /// Gives `key` this value, unless it has one.
    pub(super) fn set_default(&mut self, key: &str, value: &str) {
        self.values
            .entry(key.into())
            .or_insert_with(|| value.as_bytes().to_vec().into());
    }

    /// One of libpq's files in the home folder, if it is there.
    pub(super) fn in_home(&self, name: &str) -> Option<PathBuf> {
        let home = (self.environment)("HOME")?;
        let path = PathBuf::from(home).join(name);
        path.exists().then_some(path)
    }

    /// The remaining settings, as the `key='value'` text that tokio-postgres parses.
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

    /// Turns the older spellings `requiressl` and `ssl` into `sslmode`. It runs after each source,
    /// so that an `sslmode` from a later source cannot overrule them.
    fn settle_ssl_mode(&mut self) {
        let is_required = ["requiressl", "ssl"]
            .iter()
            .any(|key| matches!(self.get(key), Some("1" | "true")));
        if is_required && self.get("sslmode").is_none_or(str::is_empty) {
            self.values
                .insert("sslmode".into(), b"require".to_vec().into());
        }
    }

    /// Sets `key`, replacing any earlier value.
    ///
    /// A key must look like the name of a setting. Anything else may be part of a mistyped URL with
    /// a password in it, and a later error would quote it.
    fn set(&mut self, key: &str, value: Vec<u8>) -> Result<(), BoxError> {
        let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
        if key.is_empty() || !key.bytes().all(is_name_byte) {
            return Err(
                "expected a postgres:// URL or key=value settings, with special characters escaped"
                    .into(),
            );
        }
        self.values.insert(key.into(), value.into());
        Ok(())
    }

    /// Reads what follows the scheme of a URL:
    /// `user:password@host:port,host:port/dbname?key=value`. Every part is optional.
    fn read_url(&mut self, url: &str) -> Result<(), BoxError> {
        let (login, rest) = match url.split_once('@') {
            Some((login, rest)) if !ends_in_query(login) => (login, rest),
            _ => ("", url),
        };
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (servers, dbname) = rest.split_once('/').unwrap_or((rest, ""));

        // libpq keeps the hosts and the ports as two lists, with commas between the items.
        let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(split_port).unzip();
        let hosts = hosts.join(",").replace(['[', ']'], "");
        let ports = if ports.iter().all(|port| port.is_empty()) {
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
        for (key, value) in parts {
            if !value.is_empty() {
                self.set(key, percent_decode_str(value).collect())?;
            }
        }
        self.read_query(query)
    }

    /// Reads the parameters of a URL, which overrule its other parts.
    fn read_query(&mut self, query: &str) -> Result<(), BoxError> {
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

    /// Reads `key=value` settings with white space between them.
    fn read_pairs(&mut self, mut text: &str) -> Result<(), BoxError> {
        while !text.trim().is_empty() {
            // Text with no `=` gives an empty key, which `set` refuses.
            let (key, rest) = text.split_once('=').unwrap_or(("", ""));
            let (value, rest) = split_value(rest.trim_start())?;
            self.set(key.trim(), value.into())?;
            text = rest;
        }
        Ok(())
    }

    /// Fills in settings from the section `[name]` of the first service file that has one.
    fn read_service(&mut self, name: &str) -> Result<(), BoxError> {
        let title = format!("[{name}]");
        for path in self.service_files() {
            let text = read_text(&path)?;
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

    /// The service files to look in: the user's, and then the system's.
    fn service_files(&self) -> Vec<PathBuf> {
        let mut files = Vec::new();
        match (self.environment)("PGSERVICEFILE") {
            Some(path) => files.push(path.into()),
            None => files.extend(self.in_home(".pg_service.conf")),
        }

        let system_folder =
            (self.environment)("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into());
        let system_file = PathBuf::from(system_folder).join("pg_service.conf");
        if system_file.exists() {
            files.push(system_file);
        }
        files
    }

    /// Fills in settings from the `PG*` variables.
    fn read_environment(&mut self) {
        for key in REGULAR.split(' ') {
            let variable = format!("PG{}", key.replace('_', "").to_uppercase());
            self.read_variable(key, &variable);
        }
        for (key, variable) in IRREGULAR {
            self.read_variable(key, variable);
        }
    }

    fn read_variable(&mut self, key: &str, variable: &str) {
        if let Some(value) = (self.environment)(variable) {
            self.set_default(key, &value);
        }
    }
}

/// The host to use when no setting gives one.
///
/// libpq's default is a socket folder that is fixed when libpq is built: `/var/run/postgresql` in
/// Linux distributions, and `/tmp` upstream. The first of those that exists is taken here.
pub(super) fn default_host() -> &'static str {
    if cfg!(unix) {
        for folder in ["/var/run/postgresql", "/tmp"] {
            if Path::new(folder).is_dir() {
                return folder;
            }
        }
    }
    "localhost"
}

/// Whether the text before a URL's first `@` reaches into the query, as in `host/db?user=a@b`. That
/// `@` then ends no login. A `?` alone does not show this, since a password may have one.
fn ends_in_query(before_at: &str) -> bool {
    let Some((start, query)) = before_at.split_once('?') else {
        return false;
    };
    (start.is_empty() || start.contains('/')) && query.contains('=')
}

/// Splits `host:port`. The port is empty if there is none, as in `[::1]`.
fn split_port(server: &str) -> (&str, &str) {
    match server.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => (host, port),
        _ => (server, ""),
    }
}

/// Reads the value at the start of `text`, and returns it with the text that follows.
///
/// A value ends at white space, unless it is in single quotes. A backslash escapes the next
/// character.
fn split_value(text: &str) -> Result<(String, &str), BoxError> {
    let is_quoted = text.starts_with('\'');
    let mut chars = text.strip_prefix('\'').unwrap_or(text).chars();
    let mut value = String::new();
    loop {
        match chars.next() {
            Some('\\') => value.extend(chars.next()),
            Some('\'') if is_quoted => break,
            Some(c) if is_quoted || !c.is_whitespace() => value.push(c),
            None if is_quoted => return Err("a quoted setting does not end".into()),
            _ => break,
        }
    }
    Ok((value, chars.as_str()))
}
