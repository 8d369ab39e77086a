//! The `symbols` and `completions` objects. docs/symbols.md and docs/monitor.md specify them.

use ferrule_protocol::encoding::hex;

use crate::host::xml::escape;
use crate::monitor::{Completions, Found, Lookup};

fn yes_no(yes: bool) -> &'static str {
    if yes { "yes" } else { "no" }
}

/// XML cannot hold every byte. Where `escaped` has lost some, the attribute `name` has them all.
fn exact_bytes(name: &str, bytes: &[u8], escaped: &str) -> String {
    if escaped.contains('\u{fffd}') {
        format!(r#" {name}="{}""#, hex(bytes))
    } else {
        String::new()
    }
}

fn attribute(name: &str, bytes: &[u8]) -> String {
    let escaped = escape(bytes);
    format!(r#" {name}="{escaped}"{}"#, exact_bytes(&format!("{name}-hex"), bytes, &escaped))
}

fn symbol(found: &Found) -> String {
    let optional =
        |name, bytes: &Option<Vec<u8>>| bytes.as_ref().map(|bytes| attribute(name, bytes));
    let flag = |name, yes: bool| yes.then(|| attribute(name, b"yes"));
    let Found { address, size, .. } = found;
    let attributes = [
        Some(attribute("name", &found.name)),
        optional("linkage", &found.linkage),
        Some(format!(r#" address="{address:#x}" size="{size}" kind="{}""#, found.kind.name())),
        Some(attribute("module", &found.module)),
        optional("version", &found.version),
        flag("hidden", found.is_hidden_version),
        flag("local", found.is_local),
        flag("thumb", found.is_thumb),
    ];
    format!("<symbol{}/>\n", attributes.into_iter().flatten().collect::<String>())
}

pub(super) fn symbols(lookup: &Lookup) -> String {
    let warnings =
        lookup.warnings.iter().map(|text| format!("<warning>{}</warning>\n", escape(text)));
    let content: String = warnings.chain(lookup.symbols.iter().map(symbol)).collect();
    format!("<symbols truncated=\"{}\">\n{content}</symbols>\n", yes_no(lookup.is_cut))
}

pub(super) fn completions(found: &Completions) -> String {
    let matches = found.matches.iter().map(|(name, insertion)| {
        let insert = if insertion == name { String::new() } else { attribute("insert", insertion) };
        let escaped = escape(name);
        format!("<match{insert}{}>{escaped}</match>\n", exact_bytes("hex", name, &escaped))
    });
    format!(
        "<completions start=\"{}\"{} final=\"{}\" truncated=\"{}\">\n{}</completions>\n",
        found.start,
        attribute("prefix", &found.prefix),
        yes_no(found.is_final),
        yes_no(found.is_cut),
        matches.collect::<String>()
    )
}
